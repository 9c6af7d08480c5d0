//! What tokio's unstable API attaches to a task: hooks, and a span for tokio-console.

use std::marker::PhantomData;
use std::panic::Location;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tracing::Span;

use super::{Id, Info, contain_panic};
use crate::sys::mutex::Mutex;

/// What a task hook is told of its task.
#[derive(Debug)]
pub struct TaskMeta<'a> {
    id: Id,
    spawned_at: &'static Location<'static>,
    schedule_latency: Option<Duration>,
    borrowed: PhantomData<&'a ()>,
}

impl TaskMeta<'_> {
    pub(crate) fn of(info: &Info) -> Self {
        Self {
            id: info.id,
            spawned_at: info.location(),
            schedule_latency: None,
            borrowed: PhantomData,
        }
    }

    /// The task's id.
    pub fn id(&self) -> Id {
        self.id
    }

    /// Where the task was spawned.
    pub fn spawned_at(&self) -> &'static Location<'static> {
        self.spawned_at
    }

    /// How long the task was ready before this poll, in a poll hook of a runtime that tracks it.
    pub fn schedule_latency(&self) -> Option<Duration> {
        self.schedule_latency
    }
}

/// Whatever wants to hear of a task's life. Its panics are contained.
pub(crate) trait Observer: Send + Sync {
    fn tracks_latency(&self) -> bool {
        false
    }

    fn before_poll(&self, _task: &TaskMeta<'_>) {}

    fn after_poll(&self, _task: &TaskMeta<'_>) {}

    /// A poll has panicked. The task's handle does not know yet.
    fn panicked(&self) {}

    fn terminated(&self, _task: &TaskMeta<'_>) {}
}

/// The sorts of task that tokio-console tells apart.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Task,
    Local,
    Blocking,
    BlockOn,
}

#[derive(Default)]
pub(crate) struct Instruments {
    /// Whether the metrics count it, as they do not a proxy.
    pub(crate) is_counted: bool,
    pub(crate) probe: Option<Box<Probe>>,
}

/// Only a task that has a span or an observer has one.
pub(crate) struct Probe {
    observer: Option<Arc<dyn Observer>>,
    /// It closes with the future, though wakers may keep the task for longer.
    span: Mutex<Span>,
    span_id: Option<u64>,
    /// Since when the task has been ready, if that is tracked.
    ready_since: Option<Mutex<Option<Instant>>>,
}

impl Info {
    /// Makes a new task of `size` bytes known to tokio-console and to `observer`.
    #[inline]
    pub(crate) fn instrumented(
        mut self,
        kind: Kind,
        size: usize,
        observer: Option<Arc<dyn Observer>>,
    ) -> Self {
        self.instruments.is_counted = true;
        if cfg!(feature = "task-spans") || observer.is_some() {
            self.instruments.probe = Probe::new(self.span(kind, size), observer);
        }
        self
    }

    /// The names and fields are the ones that console-subscriber looks for.
    pub(crate) fn span(&self, kind: Kind, size: usize) -> Span {
        macro_rules! span {
            ($target:literal, $kind:expr) => {
                tracing::trace_span!(
                    target: $target,
                    parent: None,
                    "runtime.spawn",
                    kind = %$kind,
                    task.name = %self.name().map_or("", |name| name),
                    task.id = self.id.get(),
                    size.bytes = size,
                    loc.file = self.location().file(),
                    loc.line = self.location().line(),
                    loc.col = self.location().column(),
                )
            };
        }
        match kind {
            _ if !cfg!(feature = "task-spans") => Span::none(),
            Kind::Task => span!("tokio::task", "task"),
            Kind::Local => span!("tokio::task", "local"),
            Kind::BlockOn => span!("tokio::task", "block_on"),
            Kind::Blocking => span!("tokio::task::blocking", "blocking"),
        }
    }

    #[inline]
    pub(crate) fn probe(&self) -> Option<&Probe> {
        self.instruments.probe.as_deref()
    }
}

impl Probe {
    fn new(span: Span, observer: Option<Arc<dyn Observer>>) -> Option<Box<Self>> {
        let span_id = span.id().map(|id| id.into_u64());
        let tracks_latency = observer.as_ref().is_some_and(|it| it.tracks_latency());
        (span_id.is_some() || observer.is_some()).then(|| {
            Box::new(Self {
                observer,
                span: Mutex::new(span),
                span_id,
                ready_since: tracks_latency.then(|| Mutex::new(Some(Instant::now()))),
            })
        })
    }

    /// Calls `poll`, which returns whether the task is complete.
    #[cold]
    pub(super) fn around_poll(&self, info: &Info, poll: &mut dyn FnMut() -> bool) {
        let waited = |since: &Mutex<Option<Instant>>| {
            // An abort makes a task ready without a wake.
            (since.lock().take()).map_or(Duration::ZERO, |since| since.elapsed())
        };
        let meta = TaskMeta {
            schedule_latency: self.ready_since.as_ref().map(waited),
            ..TaskMeta::of(info)
        };
        self.tell(|observer| observer.before_poll(&meta));
        if self.in_span(poll) {
            self.end(info);
        } else if let Some(since) = &self.ready_since {
            // A task that was woken in its poll waits only from the end of it.
            let mut since = since.lock();
            *since = since.map(|_| Instant::now());
        }
        self.tell(|observer| observer.after_poll(&meta));
    }

    /// Calls `cancel`, which drops the future.
    #[cold]
    pub(super) fn around_cancel(&self, info: &Info, cancel: &mut dyn FnMut() -> bool) {
        self.in_span(cancel);
        self.end(info);
    }

    fn in_span(&self, body: &mut dyn FnMut() -> bool) -> bool {
        let span = self.take_span();
        let mut entered = None;
        contain_panic(|| entered = Some(span.enter()));
        let result = body();
        contain_panic(|| drop(entered));
        *self.span.lock() = span;
        result
    }

    fn take_span(&self) -> Span {
        std::mem::replace(&mut self.span.lock(), Span::none())
    }

    fn end(&self, info: &Info) {
        contain_panic(|| drop(self.take_span()));
        self.tell(|observer| observer.terminated(&TaskMeta::of(info)));
    }

    fn tell(&self, news: impl FnOnce(&dyn Observer)) {
        if let Some(observer) = &self.observer {
            contain_panic(|| news(&**observer));
        }
    }

    #[cold]
    pub(super) fn note_panic(&self) {
        self.tell(|observer| observer.panicked());
    }

    #[cold]
    pub(super) fn note_waker(&self, op: WakerOp) {
        if let (WakerOp::Wake | WakerOp::WakeByRef, Some(since)) = (op, &self.ready_since) {
            since.lock().get_or_insert_with(Instant::now);
        }
        if let Some(span_id) = self.span_id {
            let op = match op {
                WakerOp::Clone => "waker.clone",
                WakerOp::Wake => "waker.wake",
                WakerOp::WakeByRef => "waker.wake_by_ref",
                WakerOp::Drop => "waker.drop",
            };
            tracing::trace!(target: "tokio::task::waker", op = op, task.id = span_id);
        }
    }
}

#[derive(Clone, Copy)]
pub(super) enum WakerOp {
    Clone,
    Wake,
    WakeByRef,
    Drop,
}
