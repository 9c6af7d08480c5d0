//! Tells the program which function a stalled poll is in, for its own report of the stall.

use std::collections::VecDeque;
use std::io::Write;
use std::os::unix::net::UnixStream;
use std::sync::mpsc::{self, Sender};
use std::thread;

use super::SymbolFiles;
use super::symbols::{Frame, Symbols, leading};
use super::unwind::Address;

/// A task's id, and the number of its polls before this one.
pub type PollId = (u64, u64);

/// A question follows its sample within milliseconds, unless the program's log holds it up.
const MOST_KEPT: usize = 1024;

pub struct Answerer {
    /// The latest last.
    stacks: VecDeque<(PollId, Vec<Address>)>,
    to_name: Sender<Vec<Address>>,
}

impl Answerer {
    /// Symbols are read on a thread of their own, so that samples do not pile up meanwhile.
    pub fn new(mut program: UnixStream, files: SymbolFiles) -> Self {
        let (to_name, stacks) = mpsc::channel::<Vec<Address>>();
        thread::spawn(move || {
            let mut symbols = Symbols::new(&files);
            stacks.iter().try_for_each(|stack| {
                // The program keeps the first answer, and a later tool may have its symbols.
                let mut own = stack.iter().filter(|it| it.binary.is_program).peekable();
                let is_named = own.peek().is_none() || own.any(|it| !symbols.at(it).is_empty());
                let frames = symbols.frames(&stack);
                let answer = leading(&frames).filter(|_| is_named).map(answer);
                program.write_all((answer.unwrap_or_default() + "\n").as_bytes())
            })
        });
        let stacks = VecDeque::new();
        Self { stacks, to_name }
    }

    pub fn keep(&mut self, poll: PollId, stack: &[Address]) {
        if self.stacks.len() == MOST_KEPT {
            self.stacks.pop_front();
        }
        self.stacks.push_back((poll, stack.to_vec()));
    }

    pub fn answer(&self, poll: PollId) {
        let latest = self.stacks.iter().rfind(|(kept, _)| *kept == poll);
        // It fails only if the program has gone.
        _ = (self.to_name).send(latest.map(|(_, stack)| stack.clone()).unwrap_or_default());
    }
}

/// `Text` has no tabs or line breaks.
fn answer(frame: &Frame) -> String {
    let place = frame.place.as_ref().map_or("", |it| it.short_path());
    let (file, line) = place.rsplit_once(':').unwrap_or((place, ""));
    format!("{}\t{file}\t{line}", frame.function)
}
