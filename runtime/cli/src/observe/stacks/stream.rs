//! Reads what a program sends or records: a greeting, and then lines of JSON, each of which may be
//! followed by bytes.

use std::io::{BufRead, BufReader, Read};
use std::ops::Range;
use std::path::Path;
use std::sync::Mutex;

use anyhow::{Result, ensure};
use framehop::ExplicitModuleSectionInfo;
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::binary::Binary;
use super::maps::Maps;
use super::stalls::{Answerer, PollId};
use super::unwind::{Mapped, Registers, Unwinder};
use super::{Counts, Subject, Unwound, lock};
use crate::observe::reading::{FORMAT, Nanos};
use crate::report;

#[derive(Deserialize)]
struct Greeting {
    format: u32,
    pid: u32,
    #[serde(default)]
    binaries: u32,
}

#[derive(Deserialize)]
#[serde(untagged)]
enum Line {
    Sample(Heading),
    Stall { question: PollId },
}

#[derive(Deserialize)]
struct Heading {
    #[serde(flatten)]
    subject: Subject,
    #[serde(flatten)]
    registers: Registers,
    poll: Option<PollId>,
    time: Nanos,
    bytes: u64,
}

/// A binary of the process. Its two unwind tables follow. Addresses are as its file numbers them.
#[derive(Deserialize)]
struct Loaded {
    binary: Binary,
    bias: u64,
    code: Range<u64>,
    eh_frame_hdr: Range<u64>,
    eh_frame: Range<u64>,
}

/// What a running process has, and a recording has not.
pub(super) struct Live {
    pub(super) maps: Maps,
    pub(super) answerer: Answerer,
}

/// Returns the id that the process knows itself by, and the binaries that it describes.
pub(super) fn greeting(stream: &mut impl BufRead) -> Result<(u32, Vec<Mapped>)> {
    let greeting: Greeting = json_line(stream)?;
    let format = greeting.format;
    ensure!(format == FORMAT, "the stacks are in format {format}");
    let binaries = (0..greeting.binaries).map(|_| binary(stream));
    Ok((greeting.pid, binaries.collect::<Result<_>>()?))
}

fn binary(stream: &mut impl BufRead) -> Result<Mapped> {
    let loaded: Loaded = json_line(stream)?;
    let moved = |address: u64| address.wrapping_add(loaded.bias);
    Ok(Mapped {
        binary: loaded.binary,
        range: moved(loaded.code.start)..moved(loaded.code.end),
        bias: loaded.bias,
        sections: ExplicitModuleSectionInfo {
            eh_frame_hdr: Some(bytes(stream, loaded.eh_frame_hdr.clone())?),
            eh_frame: Some(bytes(stream, loaded.eh_frame.clone())?),
            eh_frame_hdr_svma: Some(loaded.eh_frame_hdr),
            eh_frame_svma: Some(loaded.eh_frame),
            ..ExplicitModuleSectionInfo::default()
        },
    })
}

fn json_line<T: DeserializeOwned>(stream: &mut impl BufRead) -> Result<T> {
    let mut line = String::new();
    stream.read_line(&mut line)?;
    Ok(serde_json::from_str(&line)?)
}

/// Counts samples until the stream ends. A process that is killed may end it anywhere.
pub(super) fn read(
    mut stream: impl BufRead,
    unwinder: &mut Unwinder,
    mut live: Option<Live>,
    counts: &Mutex<Counts>,
) -> Result<()> {
    let mut line = String::new();
    while stream.read_line(&mut line)? > 0 && line.ends_with('\n') {
        let parsed = (line != "\n").then(|| serde_json::from_str(&line));
        match parsed.transpose()? {
            Some(Line::Sample(heading)) => {
                let stack = bytes(&mut stream, 0..heading.bytes)?;
                let is_known = stack.is_empty() || unwinder.knows(heading.registers.instruction);
                if let Some(live) = live.as_mut().filter(|_| !is_known) {
                    live.maps.teach(unwinder);
                }
                let addresses = unwinder.unwind(heading.registers, &stack);
                let poll = heading.poll.filter(|_| !addresses.is_empty());
                if let Some((live, poll)) = live.as_mut().zip(poll) {
                    live.answerer.keep(poll, &addresses);
                }
                if heading.time > 0 {
                    let key = (heading.subject, addresses);
                    *lock(counts).entry(key).or_default() += heading.time;
                }
            }
            Some(Line::Stall { question }) => {
                live.iter().for_each(|it| it.answerer.answer(question))
            }
            None => {}
        }
        line.clear();
    }
    Ok(())
}

fn bytes(stream: &mut impl Read, place: Range<u64>) -> Result<Vec<u8>> {
    let (length, mut bytes) = (place.end.saturating_sub(place.start), Vec::new());
    stream.take(length).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// The samples in a recording, as far as it can be read.
pub fn replay(recording: &Path) -> Unwound {
    let (mut unwinder, counts) = (Unwinder::default(), Mutex::default());
    let mut replay = || {
        let mut stream = BufReader::new(fs_err::File::open(recording)?);
        let (_, binaries) = greeting(&mut stream)?;
        binaries.into_iter().for_each(|it| unwinder.add(it));
        read(stream, &mut unwinder, None, &counts)
    };
    if let Err(error) = replay() {
        report::warning(format_args!(
            "{recording:?} cannot be read to its end: {error:#}"
        ));
    }
    Unwound {
        binaries: unwinder.binaries(),
        counts: std::mem::take(&mut *lock(&counts)),
        ..Unwound::default()
    }
}
