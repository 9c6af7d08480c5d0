//! Files, child processes and signals.

use std::io::SeekFrom;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::Stdio;

use tokio::fs;
use tokio::io::{AsyncReadExt, AsyncSeekExt, AsyncWriteExt};
use tokio::process::Command;
use tokio::signal::unix::{SignalKind, signal};

use crate::harness::on_each_flavor;
use crate::loopback::payload;

const SIGKILL: i32 = 9;

#[test]
fn a_file_is_written_renamed_listed_and_read() {
    on_each_flavor(async || {
        let name = format!("files-{}", std::process::id());
        let directory = Path::new(env!("CARGO_TARGET_TMPDIR")).join(name);
        let (draft, kept) = (directory.join("draft"), directory.join("kept"));
        fs::create_dir_all(&directory).await.unwrap();
        let mut file = fs::File::create(&draft).await.unwrap();
        file.write_all(&payload()).await.unwrap();
        file.flush().await.unwrap();
        fs::rename(&draft, &kept).await.unwrap();

        let mut entries = fs::read_dir(&directory).await.unwrap();
        assert_eq!(entries.next_entry().await.unwrap().unwrap().path(), kept);
        assert!(entries.next_entry().await.unwrap().is_none());
        assert!(fs::read(&kept).await.unwrap() == payload());
        let mut file = fs::File::open(&kept).await.unwrap();
        file.seek(SeekFrom::Start(4 * 1234)).await.unwrap();
        assert_eq!(file.read_u32_le().await.unwrap(), 1234);
        fs::remove_dir_all(&directory).await.unwrap();
    });
}

fn cat() -> tokio::process::Child {
    let mut command = Command::new("cat");
    command.stdin(Stdio::piped()).stdout(Stdio::piped());
    command.spawn().unwrap()
}

#[test]
fn a_child_echoes_through_its_pipes() {
    on_each_flavor(async || {
        let mut child = cat();
        let mut input = child.stdin.take().unwrap();
        tokio::spawn(async move { input.write_all(&payload()).await.unwrap() });
        let output = child.wait_with_output().await.unwrap();
        assert!(output.status.success() && output.stdout == payload());
    });
}

#[test]
fn a_killed_child_is_reaped() {
    on_each_flavor(async || {
        let mut child = cat();
        child.kill().await.unwrap();
        assert_eq!(child.wait().await.unwrap().signal(), Some(SIGKILL));
    });
}

#[test]
fn a_signal_wakes_its_listener() {
    on_each_flavor(async || {
        let mut signals = signal(SignalKind::user_defined1()).unwrap();
        let listener = tokio::spawn(async move { signals.recv().await });
        let signal_this_test = format!("kill -USR1 {}", std::process::id());
        let sent = Command::new("sh").args(["-c", &signal_this_test]).status();
        assert!(sent.await.unwrap().success());
        assert_eq!(listener.await.unwrap(), Some(()));
    });
}
