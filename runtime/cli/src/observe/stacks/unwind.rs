//! From a copy of an x86-64 stack to the addresses of its calls, by the tables in `.eh_frame`.
//! Every Rust binary has those, so the program needs no frame pointers.

use std::fs::File;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use framehop::x86_64::{CacheX86_64, UnwindRegsX86_64, UnwinderX86_64};
use framehop::{ExplicitModuleSectionInfo, FrameAddress, Module, Unwinder as _};
use object::{Object, ObjectSection, ObjectSegment, ReadCache};
use serde::Deserialize;

const WORD: usize = 8;

/// Frame pointers, like the stack at a call, are aligned to this.
const FRAME_ALIGNMENT: u64 = 16;

/// The true frame pointer is among the first few that look like one.
const MOST_GUESSES: usize = 32;

/// More than a copy of a stack has room for, in case the tables make a loop.
const MOST_FRAMES: usize = 8192;

/// Code at an unknown address may be from a library that was loaded later, or from no file.
const MAPS_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Deserialize)]
pub struct Registers {
    instruction: u64,
    stack_pointer: u64,
    frame_pointer: Option<u64>,
}

/// An instruction, as its file numbers it.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Address {
    pub file: Arc<Path>,
    pub in_file: u64,
}

struct Mapping {
    range: Range<u64>,
    file: Arc<Path>,
    /// An address in the process, less the same in the file.
    bias: u64,
}

pub struct Unwinder {
    process: PathBuf,
    mappings: Vec<Mapping>,
    maps_read_at: Instant,
    tables: UnwinderX86_64<Vec<u8>>,
    cache: CacheX86_64,
}

impl Unwinder {
    pub fn new(pid: u32) -> Self {
        let mut unwinder = Self {
            process: format!("/proc/{pid}").into(),
            mappings: Vec::new(),
            maps_read_at: Instant::now(),
            tables: UnwinderX86_64::new(),
            cache: CacheX86_64::new(),
        };
        unwinder.read_maps();
        unwinder
    }

    /// The innermost comes first.
    pub fn unwind(&mut self, registers: Registers, stack: &[u8]) -> Vec<Address> {
        if stack.is_empty() {
            return Vec::new();
        }
        let is_unknown = self.mapping(registers.instruction).is_none();
        if is_unknown && self.maps_read_at.elapsed() > MAPS_INTERVAL {
            self.read_maps();
        }
        let frame_pointers = match registers.frame_pointer {
            Some(known) => vec![known],
            None => self.guess_frame_pointers(registers.stack_pointer, stack),
        };
        // A wrong guess skips frames or soon ends, so the true one gives the most.
        let walks = frame_pointers.into_iter().rev();
        let walks = walks.map(|frame_pointer| self.walk(registers, frame_pointer, stack));
        walks.max_by_key(Vec::len).unwrap_or_default()
    }

    /// The standard library's functions need one. It points just below a return address.
    fn guess_frame_pointers(&self, top: u64, stack: &[u8]) -> Vec<u64> {
        let aligned = top.next_multiple_of(FRAME_ALIGNMENT)..top + stack.len() as u64;
        let guesses = aligned.step_by(FRAME_ALIGNMENT as usize).filter(|&guess| {
            let above = word_at(guess + WORD as u64, top, stack);
            above.and_then(|it| self.mapping(it)).is_some()
        });
        [0].into_iter().chain(guesses).take(MOST_GUESSES).collect()
    }

    fn walk(&mut self, start: Registers, frame_pointer: u64, stack: &[u8]) -> Vec<Address> {
        let top = start.stack_pointer;
        let mut registers = UnwindRegsX86_64::new(start.instruction, top, frame_pointer);
        let mut read = |address| word_at(address, top, stack).ok_or(());
        let mut frame = FrameAddress::from_instruction_pointer(start.instruction);
        let mut addresses = Vec::new();
        for depth in 0..MOST_FRAMES {
            let address = frame.address_for_lookup();
            match self.mapping(address) {
                Some(mapping) => addresses.push(Address {
                    file: Arc::clone(&mapping.file),
                    in_file: address.wrapping_sub(mapping.bias),
                }),
                // The kernel's code for reading the clock has no file, but has frame pointers.
                None if depth < 2 && start.frame_pointer.is_some() => {}
                None => break,
            }
            if let Some(interrupted) = interrupted_at(registers.sp(), top, stack) {
                // The frames so far are a signal handler's, such as the one that preempts.
                addresses.clear();
                frame = FrameAddress::from_instruction_pointer(interrupted.ip());
                registers = interrupted;
                continue;
            }
            let step =
                (self.tables).unwind_frame(frame, &mut registers, &mut self.cache, &mut read);
            match step
                .ok()
                .flatten()
                .and_then(FrameAddress::from_return_address)
            {
                Some(caller) => frame = caller,
                None => break,
            }
        }
        addresses
    }

    fn mapping(&self, address: u64) -> Option<&Mapping> {
        self.mappings.iter().find(|it| it.range.contains(&address))
    }

    fn read_maps(&mut self) {
        self.maps_read_at = Instant::now();
        let maps = std::fs::read(self.process.join("maps")).unwrap_or_default();
        for line in String::from_utf8_lossy(&maps).lines() {
            self.add_mapping(line);
        }
    }

    /// A line is `start-end permissions offset device inode path`.
    fn add_mapping(&mut self, line: &str) -> Option<()> {
        let hex = |text| u64::from_str_radix(text, 16).ok();
        let mut fields = line.split(' ');
        let (start, end) = fields.next()?.split_once('-')?;
        let (range, is_code) = (hex(start)?..hex(end)?, fields.next()?.contains('x'));
        let (offset, mut path) = (
            hex(fields.next()?)?,
            PathBuf::from(&line[line.find('/')?..]),
        );
        if !is_code || self.mapping(range.start).is_some() {
            return None;
        }
        // A program that has been rebuilt since it started can still be read through this.
        let executable = self.process.join("exe");
        if !path.exists() && executable.read_link().is_ok_and(|it| it == path) {
            path = executable;
        }
        let contents = ReadCache::new(File::open(&path).ok()?);
        let file = object::File::parse(&contents).ok()?;
        // A mapping starts on a page, which the segment before may share. Code is where .text is.
        let text = file.section_by_name(".text")?.address();
        let segment = (file.segments())
            .find(|it| (it.address()..it.address() + it.size()).contains(&text))?;
        let in_process = (range.start + segment.file_range().0).wrapping_sub(offset);
        let bias = in_process.wrapping_sub(segment.address());

        let place =
            |name| (file.section_by_name(name)).map(|it| it.address()..it.address() + it.size());
        let data = |name| Some(file.section_by_name(name)?.data().ok()?.to_vec());
        let sections = ExplicitModuleSectionInfo {
            text_svma: place(".text"),
            got_svma: place(".got"),
            eh_frame_svma: place(".eh_frame"),
            eh_frame: data(".eh_frame"),
            eh_frame_hdr_svma: place(".eh_frame_hdr"),
            eh_frame_hdr: data(".eh_frame_hdr"),
            ..ExplicitModuleSectionInfo::default()
        };
        let name = path.display().to_string();
        (self.tables).add_module(Module::new(name, range.clone(), bias, sections));
        let file = path.into();
        self.mappings.push(Mapping { range, file, bias });
        Some(())
    }
}

/// The registers of the code that a signal interrupted, if there is a `ucontext_t` at `address`.
fn interrupted_at(address: u64, top: u64, stack: &[u8]) -> Option<UnwindRegsX86_64> {
    // The words of that structure.
    const LINK: u64 = 1;
    const FRAME_POINTER: u64 = 15;
    const STACK_POINTER: u64 = 20;
    const INSTRUCTION: u64 = 21;
    const SEGMENTS: u64 = 23;
    /// The code and stack segments that Linux gives a 64-bit program.
    const USER_SEGMENTS: u64 = 0x002b_0000_0000_0033;

    let word = |index| word_at(address.checked_add(index * WORD as u64)?, top, stack);
    let (instruction, stack_pointer) = (word(INSTRUCTION)?, word(STACK_POINTER)?);
    let is_context =
        word(LINK)? == 0 && word(SEGMENTS)? == USER_SEGMENTS && stack_pointer > address;
    is_context.then_some(UnwindRegsX86_64::new(
        instruction,
        stack_pointer,
        word(FRAME_POINTER)?,
    ))
}

fn word_at(address: u64, top: u64, stack: &[u8]) -> Option<u64> {
    let offset = usize::try_from(address.checked_sub(top)?).ok()?;
    Some(u64::from_le_bytes(
        *stack.get(offset..)?.first_chunk::<WORD>()?,
    ))
}
