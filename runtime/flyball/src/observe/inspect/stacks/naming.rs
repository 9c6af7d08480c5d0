//! Asks a client which function a stalled poll is in. The client has the samples and can read the
//! symbols, so the program needs no code for either.
//!
//! A question is a line of JSON among the samples. Its answer is a line with the function, the file
//! and the line, parted by tabs. It is blank if the client has no stack of that poll.

use std::io::{self, BufRead, BufReader, Read};
use std::os::unix::net::UnixStream;
use std::sync::mpsc::Sender;
use std::sync::{Arc, Weak};
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::PollId;
use crate::worker::{Frame, Stall};

/// A poll that has no sample this long after its stall was found has probably ended without one.
const SAMPLE_PATIENCE: Duration = Duration::from_millis(100);

/// A question has a sample taken. A running thread gives it at the kernel's next tick, within this.
const RETRY: Duration = Duration::from_millis(10);

/// The first answer has to wait until the client has read the program's debug information.
const ANSWER_PATIENCE: Duration = Duration::from_secs(2);

/// A client that has outlasted that is not waited for again until it has caught up.
const NO_PATIENCE: Duration = Duration::from_micros(1);

/// Far more than any name and path. It bounds what a faulty client can have the program allocate.
const MOST_ANSWER_BYTES: u64 = 64 << 10;

static NAMERS: Mutex<Vec<Weak<Mutex<Namer>>>> = Mutex::new(Vec::new());

pub(super) struct Namer {
    /// To the client's sampler, which alone writes to it.
    questions: Sender<PollId>,
    answers: BufReader<UnixStream>,
    owes_answer: bool,
}

impl Namer {
    /// The client is asked until the result is dropped.
    pub(super) fn enlist(client: UnixStream, questions: Sender<PollId>) -> Arc<Mutex<Self>> {
        let namer = Arc::new(Mutex::new(Self::new(client, questions)));
        let mut namers = NAMERS.lock();
        namers.retain(|it| it.strong_count() > 0);
        namers.push(Arc::downgrade(&namer));
        namer
    }

    fn new(client: UnixStream, questions: Sender<PollId>) -> Self {
        Self {
            questions,
            answers: BufReader::new(client),
            owes_answer: false,
        }
    }

    fn ask(&mut self, poll: PollId, patience: Duration) -> io::Result<Option<Frame>> {
        if self.owes_answer {
            self.read_answer(NO_PATIENCE)?;
        }
        self.questions.send(poll).map_err(io::Error::other)?;
        self.owes_answer = true;
        Ok(parse(&self.read_answer(patience)?))
    }

    fn read_answer(&mut self, patience: Duration) -> io::Result<String> {
        self.answers.get_ref().set_read_timeout(Some(patience))?;
        let mut answer = String::new();
        (self.answers.by_ref().take(MOST_ANSWER_BYTES)).read_line(&mut answer)?;
        if answer.pop() != Some('\n') {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        self.owes_answer = false;
        Ok(answer)
    }
}

fn parse(answer: &str) -> Option<Frame> {
    let mut fields = answer.split('\t').filter(|field| !field.is_empty());
    Some(Frame {
        function: fields.next()?.to_owned(),
        file: fields.next().map(str::to_owned),
        line: fields.next().and_then(|line| line.parse().ok()),
    })
}

/// Returns at once if no stacks are being taken.
pub(in super::super) fn locate(stall: &Stall, found: Instant) -> Option<Frame> {
    let poll = PollId {
        task: stall.task,
        polls: stall.polls,
    };
    let namers = Vec::from_iter(NAMERS.lock().iter().filter_map(Weak::upgrade));
    namers.iter().find_map(|namer| {
        loop {
            let frame = namer.lock().ask(poll, ANSWER_PATIENCE).ok()?;
            if frame.is_some() || found.elapsed() > SAMPLE_PATIENCE {
                return frame;
            }
            thread::sleep(RETRY);
        }
    })
}

#[cfg(all(test, not(flyball_loom)))]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn a_late_answer_is_not_taken_for_the_next_stalls() {
        let (ours, mut client) = UnixStream::pair().unwrap();
        let (questions, asked) = std::sync::mpsc::channel();
        let runtime = crate::Builder::new_current_thread().build().unwrap();
        let (mut namer, task) = (Namer::new(ours, questions), runtime.spawn(async {}).id());
        let mut ask = |polls| namer.ask(PollId { task, polls }, NO_PATIENCE);
        assert!(ask(1).is_err() && ask(2).is_err());
        let answers = "shop::late\tlate.rs\t1\nshop::read\tsrc/a b.rs\t7\nstripped\n\n";
        client.write_all(answers.as_bytes()).unwrap();
        let frames = [3, 4, 5].map(|polls| ask(polls).unwrap().map(|it| it.to_string()));
        let frames = frames.each_ref().map(Option::as_deref);
        assert_eq!(
            frames,
            [Some("shop::read at src/a b.rs:7"), Some("stripped"), None]
        );
        drop(client);
        assert!(ask(6).is_err());
        assert_eq!(
            Vec::from_iter(asked.try_iter().map(|it| it.polls)),
            [1, 3, 4, 5, 6]
        );
    }
}
