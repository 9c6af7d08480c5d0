//! From a copy of an x86-64 stack to the addresses of its calls, by the tables in `.eh_frame`.
//! Every Rust binary has those, so the program needs no frame pointers.

use std::ops::Range;
use std::sync::Arc;

use framehop::x86_64::{CacheX86_64, UnwindRegsX86_64, UnwinderX86_64};
use framehop::{ExplicitModuleSectionInfo, FrameAddress, Module, Unwinder as _};
use serde::Deserialize;

use super::binary::Binary;

const WORD: usize = 8;

/// Frame pointers, like the stack at a call, are aligned to this.
const FRAME_ALIGNMENT: u64 = 16;

/// The true frame pointer is among the first few that look like one.
const MOST_GUESSES: usize = 32;

/// More than a copy of a stack has room for, in case the tables make a loop.
const MOST_FRAMES: usize = 8192;

#[derive(Clone, Copy, Deserialize)]
pub struct Registers {
    pub instruction: u64,
    stack_pointer: u64,
    frame_pointer: Option<u64>,
}

/// An instruction, as its file numbers it.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Address {
    pub binary: Arc<Binary>,
    pub in_file: u64,
}

/// A binary's code in the process, and its unwind tables.
pub struct Mapped {
    pub binary: Binary,
    pub range: Range<u64>,
    pub bias: u64,
    pub sections: ExplicitModuleSectionInfo<Vec<u8>>,
}

struct Mapping {
    range: Range<u64>,
    binary: Arc<Binary>,
    /// An address in the process, less the same in the file.
    bias: u64,
}

#[derive(Default)]
pub struct Unwinder {
    mappings: Vec<Mapping>,
    tables: UnwinderX86_64<Vec<u8>>,
    cache: CacheX86_64,
}

impl Unwinder {
    /// One that is known already is left as it is.
    pub fn add(&mut self, mapped: Mapped) {
        let Mapped {
            binary,
            range,
            bias,
            sections,
        } = mapped;
        if self.knows(range.start) {
            return;
        }
        let name = binary.path.to_string();
        (self.tables).add_module(Module::new(name, range.clone(), bias, sections));
        let binary = Arc::new(binary);
        self.mappings.push(Mapping {
            range,
            binary,
            bias,
        });
    }

    pub fn binaries(&self) -> Vec<Arc<Binary>> {
        self.mappings
            .iter()
            .map(|it| Arc::clone(&it.binary))
            .collect()
    }

    pub fn knows(&self, address: u64) -> bool {
        self.mapping(address).is_some()
    }

    /// The innermost comes first.
    pub fn unwind(&mut self, registers: Registers, stack: &[u8]) -> Vec<Address> {
        if stack.is_empty() {
            return Vec::new();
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
                    binary: Arc::clone(&mapping.binary),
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
