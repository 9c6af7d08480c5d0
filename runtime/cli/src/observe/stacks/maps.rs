//! Learns from `/proc` which binaries a running process has loaded, and reads their unwind tables.

use std::fs::File;
use std::ops::Range;
use std::os::fd::IntoRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use framehop::ExplicitModuleSectionInfo;
use object::{Object, ObjectSection, ObjectSegment, ReadCache};

use super::binary::{Binary, build_id};
use super::unwind::{Mapped, Unwinder};

/// Code at an unknown address may be from a library that was loaded later, or from no file.
const LEAST_INTERVAL: Duration = Duration::from_secs(1);

pub struct Maps {
    process: PathBuf,
    read_at: Option<Instant>,
}

impl Maps {
    pub fn of(pid: u32) -> Self {
        Self {
            process: format!("/proc/{pid}").into(),
            read_at: None,
        }
    }

    /// Adds the binaries that `unwinder` lacks, unless that has just been done.
    pub fn teach(&mut self, unwinder: &mut Unwinder) {
        if self.read_at.is_none_or(|it| it.elapsed() > LEAST_INTERVAL) {
            self.read_at = Some(Instant::now());
            let maps = std::fs::read(self.process.join("maps")).unwrap_or_default();
            for line in String::from_utf8_lossy(&maps).lines() {
                add_mapping(&self.process, line, unwinder);
            }
        }
    }
}

/// A line is `start-end permissions offset device inode path`.
fn add_mapping(process: &Path, line: &str, unwinder: &mut Unwinder) -> Option<()> {
    let hex = |text| u64::from_str_radix(text, 16).ok();
    let mut fields = line.split(' ');
    let (start, end) = fields.next()?.split_once('-')?;
    let (range, is_code) = (hex(start)?..hex(end)?, fields.next()?.contains('x'));
    let (offset, path) = (hex(fields.next()?)?, &line[line.find('/')?..]);
    if !is_code || unwinder.knows(range.start) {
        return None;
    }
    // These reach into a container, and the first even to a program that has since been replaced.
    let (program, root) = (process.join("exe"), process.join("root"));
    let is_program = program.read_link().is_ok_and(|it| it == Path::new(path));
    let place = if is_program {
        program
    } else {
        root.join(&path[1..])
    };
    let opened = File::open(place).or_else(|_| File::open(path)).ok()?;
    let contents = ReadCache::new(&opened);
    let file = object::File::parse(&contents).ok()?;
    // A mapping starts on a page, which the segment before may share. Code is where .text is.
    let text = file.section_by_name(".text")?.address();
    let segment =
        (file.segments()).find(|it| (it.address()..it.address() + it.size()).contains(&text))?;
    let in_process = (range.start + segment.file_range().0).wrapping_sub(offset);
    let bias = in_process.wrapping_sub(segment.address());

    let place = |name| -> Option<Range<u64>> {
        (file.section_by_name(name)).map(|it| it.address()..it.address() + it.size())
    };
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
    let binary = Binary {
        path: path.trim_end_matches(" (deleted)").to_owned().into(),
        build_id: build_id(&file),
        is_program,
        at_hand: lasting_path(&opened, Path::new(path)),
    };
    unwinder.add(Mapped {
        binary,
        range,
        bias,
        sections,
    });
    Some(())
}

/// A path by which `file` can still be read when the process has ended.
fn lasting_path(file: &File, path: &Path) -> Option<PathBuf> {
    let identity = |it: std::fs::Metadata| (it.dev(), it.ino());
    if path.metadata().ok().map(identity) == Some(identity(file.metadata().ok()?)) {
        return Some(path.to_owned());
    }
    let kept_open = file.try_clone().ok()?.into_raw_fd();
    Some(format!("/proc/self/fd/{kept_open}").into())
}
