//! Describes the binaries that the process has loaded, so that its stacks can be read without them.

#![allow(unsafe_code)]

use std::ffi::{CStr, c_int, c_void};
use std::ops::Range;
use std::{env, slice};

use libc::Elf64_Phdr as Segment;

use crate::observe::inspect::report::object;
use crate::observe::json::{Quoted, or_null};

/// The type and the owner of the ELF note that holds a build id.
const BUILD_ID_NOTE: (usize, &[u8]) = (3, b"GNU\0");

/// A note has three words, then its owner and its contents, each padded to a word.
const NOTE_WORD: usize = 4;

/// How `.eh_frame_hdr` starts when its next four bytes are the distance from them to `.eh_frame`:
/// a version, and the encoding that every linker uses.
const INDEX_OPENING: [u8; 2] = [1, 0x1b];
const DISTANCE_OFFSET: usize = 4;

/// For each binary a line of JSON, and then its `.eh_frame_hdr` and `.eh_frame`, by which stacks
/// are unwound. A symbol file lacks those. The program's own binary comes first.
pub(super) fn describe() -> Vec<Vec<u8>> {
    let mut description = Vec::<Vec<u8>>::new();
    // SAFETY: `visit` takes its last argument for what is passed here.
    unsafe { libc::dl_iterate_phdr(Some(visit), (&raw mut description).cast()) };
    description
}

unsafe extern "C" fn visit(info: *mut libc::dl_phdr_info, _: usize, out: *mut c_void) -> c_int {
    // SAFETY: the loader passes a valid `info`, with `dlpi_phnum` headers. `out` is `describe`'s.
    let (info, segments, description) = unsafe {
        let segments = slice::from_raw_parts((*info).dlpi_phdr, (*info).dlpi_phnum.into());
        (&*info, segments, &mut *out.cast::<Vec<Vec<u8>>>())
    };
    let is_program = description.is_empty();
    let path = if is_program || info.dlpi_name.is_null() {
        env::current_exe().unwrap_or_default().display().to_string()
    } else {
        // SAFETY: the name is a C string, and stays while the loader's lock is held.
        let name = unsafe { CStr::from_ptr(info.dlpi_name) };
        name.to_string_lossy().into_owned()
    };
    let bias = info.dlpi_addr;
    description.push(Loaded { segments, bias }.describe(&path, is_program));
    0
}

/// A binary that the loader is keeping in memory. Addresses are as its file numbers them.
struct Loaded<'a> {
    segments: &'a [Segment],
    /// An address in the process, less the same in the file.
    bias: u64,
}

impl Loaded<'_> {
    fn describe(&self, path: &str, is_program: bool) -> Vec<u8> {
        let mut notes = self.ranges(libc::PT_NOTE, 0);
        let build_id = notes.find_map(|notes| build_id(self.bytes(notes)?));
        let code = || self.ranges(libc::PT_LOAD, libc::PF_X);
        let (start, end) = (
            code().map(|it| it.start).min(),
            code().map(|it| it.end).max(),
        );
        let [index, frames] = self.unwind_tables().unwrap_or_default();
        let place = |(start, bytes): (u64, &[u8])| {
            object! { start: start, end: start + bytes.len() as u64 }
        };
        let heading = object! {
            binary: object! {
                path: Quoted(path),
                build_id: or_null(build_id.map(Quoted)),
                is_program: is_program,
            },
            bias: self.bias,
            code: object! { start: start.unwrap_or(0), end: end.unwrap_or(0) },
            eh_frame_hdr: place(index),
            eh_frame: place(frames),
        };
        [heading.as_bytes(), b"\n", index.1, frames.1].concat()
    }

    /// Nothing in memory says where `.eh_frame` ends, but little follows it in its segment.
    fn unwind_tables(&self) -> Option<[(u64, &[u8]); 2]> {
        let place = self.ranges(libc::PT_GNU_EH_FRAME, 0).next()?;
        let index = (self.bytes(place.clone())).filter(|it| it.starts_with(&INDEX_OPENING))?;
        let distance = i32::from_ne_bytes(*index.get(DISTANCE_OFFSET..)?.first_chunk()?);
        let start = (place.start + DISTANCE_OFFSET as u64).checked_add_signed(distance.into())?;
        let frames = self.bytes(start..self.readable_around(start)?.end)?;
        Some([(place.start, index), (start, frames)])
    }

    fn ranges(&self, kind: u32, flags: u32) -> impl Iterator<Item = Range<u64>> {
        let is_wanted = move |it: &&Segment| it.p_type == kind && it.p_flags & flags == flags;
        let wanted = self.segments.iter().filter(is_wanted);
        wanted.map(|it| it.p_vaddr..it.p_vaddr + it.p_memsz)
    }

    fn readable_around(&self, address: u64) -> Option<Range<u64>> {
        (self.ranges(libc::PT_LOAD, libc::PF_R)).find(|it| it.contains(&address))
    }

    fn bytes(&self, range: Range<u64>) -> Option<&[u8]> {
        self.readable_around(range.start)
            .filter(|it| range.end <= it.end)?;
        let (start, length) = (self.bias.wrapping_add(range.start), range.end - range.start);
        // SAFETY: the range lies in a segment that is loaded and readable. Notes and unwind tables
        // are never written.
        Some(unsafe { slice::from_raw_parts(start as *const u8, length as usize) })
    }
}

fn build_id(mut notes: &[u8]) -> Option<String> {
    loop {
        let word = |index: usize| {
            let bytes = notes.get(index * NOTE_WORD..)?.first_chunk()?;
            Some(u32::from_ne_bytes(*bytes) as usize)
        };
        let (owner_size, size, kind) = (word(0)?, word(1)?, word(2)?);
        let owner = notes.get(3 * NOTE_WORD..)?;
        let contents = owner.get(owner_size.next_multiple_of(NOTE_WORD)..)?;
        if (kind, &owner[..owner_size]) == BUILD_ID_NOTE {
            let digits = contents
                .get(..size)?
                .iter()
                .map(|byte| format!("{byte:02x}"));
            return Some(digits.collect());
        }
        notes = contents.get(size.next_multiple_of(NOTE_WORD)..)?;
    }
}
