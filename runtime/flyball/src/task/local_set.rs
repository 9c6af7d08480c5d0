//! Tasks that are not `Send`, run by a future that stays on their thread.

mod homes;
mod regroup;
mod seat;
mod tasks;

use std::fmt;
use std::panic::Location;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};

use pin_project_lite::pin_project;

pub(crate) use self::tasks::entered_queue;
use self::tasks::{Pass, Tasks};
use crate::Group;
use crate::executor::context;
use crate::raw::Info;
use crate::runtime::{self, Handle, Runtime};
use crate::task::{JoinHandle, is_boxed};
use crate::worker::context::forbid_block_in_place;

/// Spawns a future that need not be `Send`, on the [`LocalSet`] that is running or entered, or
/// else on the current [`LocalRuntime`](crate::runtime::LocalRuntime).
///
/// # Panics
///
/// If there is neither on this thread.
#[track_caller]
pub fn spawn_local<F>(future: F) -> JoinHandle<F::Output>
where
    F: Future + 'static,
    F::Output: 'static,
{
    let info = Info::new(Location::caller());
    if const { is_boxed::<F>() } {
        spawn_local_with(Box::pin(future), info, None)
    } else {
        spawn_local_with(future, info, None)
    }
}

#[cfg(feature = "actix")]
pub(crate) fn can_spawn_local() -> bool {
    tasks::entered().is_some() || context::with_runtime(|it| it.is_local_here()) == Some(true)
}

#[track_caller]
pub(crate) fn spawn_local_with<F: Future + 'static>(
    future: F,
    info: Info,
    group: Option<&Group>,
) -> JoinHandle<F::Output> {
    // As in tokio, a `LocalRuntime` comes before a set.
    let is_local = context::with_runtime(|shared| shared.is_local_here()) == Some(true);
    if let Some(tasks) = tasks::entered().filter(|_| !is_local) {
        return tasks.spawn(future, info, group.map(|group| &group.0));
    }
    match Handle::try_current().map(|handle| handle.spawn_if_local(future, info, group)) {
        Ok(Ok(task)) => task,
        _ => panic!(
            "`spawn_local` called from outside of a `task::LocalSet` or `runtime::LocalRuntime`. \
             Local tasks can only be spawned on a LocalRuntime from the thread the runtime was \
             created on, or inside `LocalSet::run_until`"
        ),
    }
}

/// A set of tasks that need not be `Send`, all run on the thread that made it.
///
/// The tasks run only while the set is polled: in [`run_until`](Self::run_until), or by awaiting
/// the set itself, which ends when all of them have. Dropping it cancels the rest.
///
/// Each task has its own budget and group, as any other does. A poll that has begun cannot be
/// stopped or moved, so a light task waits for that one, and then goes ahead of the heavy tasks.
///
/// ```
/// use std::rc::Rc;
///
/// use flyball::task::{LocalSet, spawn_local};
///
/// # #[flyball::main(flavor = "current_thread")]
/// # async fn main() {
/// let shared = Rc::new(7);
/// let task = async { spawn_local(async move { *shared }).await };
/// assert_eq!(LocalSet::new().run_until(task).await.unwrap(), 7);
/// # }
/// ```
pub struct LocalSet {
    tasks: Rc<Tasks>,
    id: runtime::Id,
}

impl LocalSet {
    /// An empty set.
    pub fn new() -> LocalSet {
        Self {
            tasks: Rc::new(Tasks::new()),
            id: runtime::Id::next(),
        }
    }

    /// Sends [`spawn_local`] on this thread to this set, until the guard is dropped.
    pub fn enter(&self) -> LocalEnterGuard {
        LocalEnterGuard {
            previous: tasks::replace_entered(Some(Rc::clone(&self.tasks))),
        }
    }

    /// Spawns a task, which starts when the set is next polled.
    #[track_caller]
    pub fn spawn_local<F>(&self, future: F) -> JoinHandle<F::Output>
    where
        F: Future + 'static,
        F::Output: 'static,
    {
        let info = Info::new(Location::caller());
        if const { is_boxed::<F>() } {
            self.spawn_with(Box::pin(future), info)
        } else {
            self.spawn_with(future, info)
        }
    }

    pub(crate) fn spawn_with<F: Future + 'static>(
        &self,
        future: F,
        info: Info,
    ) -> JoinHandle<F::Output> {
        self.tasks.spawn(future, info, None)
    }

    /// Blocks on [`run_until`](Self::run_until) in `rt`.
    ///
    /// # Panics
    ///
    /// In async code, as [`Runtime::block_on`] does.
    #[track_caller]
    pub fn block_on<F: Future>(&self, rt: &Runtime, future: F) -> F::Output {
        if const { is_boxed::<F>() } {
            rt.block_on(self.run_until(Box::pin(future)))
        } else {
            rt.block_on(self.run_until(future))
        }
    }

    /// Runs the set's tasks beside `future`, until that ends. The tasks that remain go on when the
    /// set is next polled.
    ///
    /// Neither `future` nor the tasks may call [`block_in_place`](crate::task::block_in_place).
    pub fn run_until<F: Future>(&self, future: F) -> impl Future<Output = F::Output> {
        RunUntil {
            set: self,
            future,
            cut_short: None,
        }
    }

    /// An id that no other set or runtime has.
    pub fn id(&self) -> runtime::Id {
        self.id
    }

    /// Sets what follows when one of the set's tasks panics.
    ///
    /// # Panics
    ///
    /// If the set has a task already.
    #[cfg(tokio_unstable)]
    #[track_caller]
    pub fn unhandled_panic(&mut self, behavior: crate::raw::UnhandledPanic) -> &mut Self {
        assert!(
            self.tasks.is_empty(),
            "Unhandled Panic behavior modified after starting LocalSet"
        );
        self.tasks
            .fuse
            .replace(crate::raw::Fuse::for_behaviour(&behavior).map(Into::into));
        self
    }

    /// Calls `body` in the context that the set's tasks run in.
    fn attend<R>(&self, body: impl FnOnce(&Tasks) -> R) -> R {
        struct Restore<'a>(&'a Tasks, bool);

        impl Drop for Restore<'_> {
            fn drop(&mut self) {
                self.0.attended.set(self.1);
            }
        }

        let _entered = self.enter();
        let _forbidden = forbid_block_in_place();
        let _attended = Restore(&self.tasks, self.tasks.attended.replace(true));
        body(&self.tasks)
    }
}

impl Future for LocalSet {
    type Output = ();

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        self.attend(|tasks| tasks.run(tasks.begin_pass(), cx.waker()));
        if self.tasks.is_empty() {
            Poll::Ready(())
        } else {
            Poll::Pending
        }
    }
}

impl Drop for LocalSet {
    fn drop(&mut self) {
        self.attend(Tasks::close);
    }
}

impl Default for LocalSet {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for LocalSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LocalSet").finish()
    }
}

/// Keeps a [`LocalSet`] entered. See [`LocalSet::enter`].
pub struct LocalEnterGuard {
    previous: Option<Rc<Tasks>>,
}

impl Drop for LocalEnterGuard {
    fn drop(&mut self) {
        tasks::replace_entered(self.previous.take());
    }
}

impl fmt::Debug for LocalEnterGuard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LocalEnterGuard").finish()
    }
}

pin_project! {
    #[project(!Unpin)]
    struct RunUntil<'a, F> {
        set: &'a LocalSet,
        #[pin]
        future: F,
        // It ends before the next poll of the future, which may have yielded to these tasks.
        cut_short: Option<Pass>,
    }
}

impl<F: Future> Future for RunUntil<'_, F> {
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<F::Output> {
        let this = self.project();
        this.set.attend(|tasks| {
            if let Some(pass) = this.cut_short.take() {
                *this.cut_short = tasks.run(pass, cx.waker());
                cx.waker().wake_by_ref();
                return Poll::Pending;
            }
            let pass = tasks.begin_pass();
            let polled = this.future.poll(cx);
            match polled {
                Poll::Pending => *this.cut_short = tasks.run(pass, cx.waker()),
                Poll::Ready(_) => tasks.leave(),
            }
            polled
        })
    }
}
