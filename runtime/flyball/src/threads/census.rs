//! Tells the threads that serve a runtime from the rest of the process, whose CPU time no weight or
//! limit can govern. Only Linux lists a process's threads.

#[cfg(all(feature = "inspect", target_os = "linux", not(flyball_loom)))]
pub(crate) use linux::{enlist, strangers};

/// The threads that serve no runtime.
#[cfg(all(feature = "inspect", unix))]
#[derive(Default)]
pub(crate) struct Strangers {
    /// Their CPU time, that of those that have ended included.
    pub(crate) cpu: flyball_control::Nanos,
    /// The number and the CPU time of those that are alive, by name, less any number at its end.
    pub(crate) by_name: std::collections::BTreeMap<String, (usize, flyball_control::Nanos)>,
}

#[cfg(not(all(feature = "inspect", target_os = "linux", not(flyball_loom))))]
pub(crate) fn enlist() {}

#[cfg(all(feature = "inspect", unix, any(not(target_os = "linux"), flyball_loom)))]
pub(crate) fn strangers() -> Strangers {
    Strangers::default()
}

#[cfg(all(feature = "inspect", target_os = "linux", not(flyball_loom)))]
mod linux {
    use std::collections::BTreeSet;
    use std::fs;

    use flyball_control::{Nanos, nanos};

    use super::Strangers;
    use crate::sys::mutex::Mutex;
    use crate::sys::thread::{ThreadClock, own_cpu_time, process_cpu_time};

    /// The ids of the threads that serve a runtime, and the CPU time of those that did.
    static ENLISTED: Mutex<(BTreeSet<i32>, Nanos)> = Mutex::new((BTreeSet::new(), 0));

    struct Enlisted(i32);

    thread_local! {
        static MEMBER: Enlisted = {
            let id = ThreadClock::current().id();
            ENLISTED.lock().0.insert(id);
            Enlisted(id)
        };
    }

    impl Drop for Enlisted {
        fn drop(&mut self) {
            let cpu = own_cpu_time();
            let (alive, ended) = &mut *ENLISTED.lock();
            alive.remove(&self.0);
            *ended += cpu;
        }
    }

    /// Counts the calling thread as a runtime's, for the rest of its life.
    #[inline]
    pub(crate) fn enlist() {
        _ = MEMBER.try_with(|_| ());
    }

    pub(crate) fn strangers() -> Strangers {
        let cpu_of = |id| nanos(ThreadClock::of(id).read());
        let (enlisted, ended) = ENLISTED.lock().clone();
        // Read first, so that what the runtimes use meanwhile is not laid to the others.
        let whole = process_cpu_time();
        let ours = ended + enlisted.iter().copied().map(cpu_of).sum::<Nanos>();
        let mut strangers = Strangers {
            cpu: whole.saturating_sub(ours),
            ..Strangers::default()
        };
        for entry in fs::read_dir("/proc/self/task")
            .into_iter()
            .flatten()
            .flatten()
        {
            let id = entry.file_name().to_str().and_then(|id| id.parse().ok());
            let Some(id) = id.filter(|id| !enlisted.contains(id)) else {
                continue;
            };
            if let Ok(name) = fs::read(entry.path().join("comm")) {
                let name = String::from_utf8_lossy(&name);
                let stem = name
                    .trim_end()
                    .trim_end_matches(|it: char| it.is_ascii_digit());
                let star = if stem == name.trim_end() { "" } else { "*" };
                let sum = strangers.by_name.entry([stem, star].concat()).or_default();
                *sum = (sum.0 + 1, sum.1 + cpu_of(id));
            }
        }
        strangers
    }
}

#[cfg(all(test, feature = "inspect", target_os = "linux", not(flyball_loom)))]
mod tests {
    use crate::sys::thread::own_cpu_time;

    #[test]
    fn a_plain_thread_is_a_stranger_until_it_serves_a_runtime() {
        const WORK: u64 = 10_000_000;
        let thread = std::thread::Builder::new().name("cruncher-12".into());
        let test = thread.spawn(|| {
            while own_cpu_time() < WORK {}
            let (count, cpu) = super::strangers().by_name["cruncher-*"];
            assert!(count == 1 && (WORK..=own_cpu_time()).contains(&cpu));
            let runtime = crate::Builder::new_current_thread().build().unwrap();
            runtime.block_on(async {});
            assert!(!super::strangers().by_name.contains_key("cruncher-*"));
        });
        test.unwrap().join().unwrap();
    }
}
