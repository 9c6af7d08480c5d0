//! Keeps a response's body in the group of its request.
//!
//! The server polls a body from the connection's task, which no limit may hold back. So each time
//! that the server asks for a frame, a short task of the group fetches some.

use std::any::Any;
use std::collections::VecDeque;
use std::fmt;
use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Buf;
use http_body::{Body, Frame, SizeHint};
use tracing::Instrument;

use super::{Placement, ResponseFuture};

/// A task fetches the frames that are ready, up to these bounds, so that a server can still write
/// many small ones at once. hyper gathers 16 for one write, and HTTP/2's first window is 64 KiB.
const MOST_FRAMES: usize = 16;
const MOST_BYTES: usize = 64 * 1024;

type Fetched<B> = Option<Result<Frame<<B as Body>::Data>, <B as Body>::Error>>;

/// A body, and what has been fetched from it and not yet passed on.
struct Source<B: Body> {
    body: Pin<Box<B>>,
    ahead: VecDeque<Fetched<B>>,
}

impl<B: Body> Source<B> {
    fn bytes_ahead(&self) -> usize {
        let frames = self.ahead.iter().flatten().flatten();
        frames.filter_map(Frame::data_ref).map(Buf::remaining).sum()
    }

    fn poll_fetch(&mut self, context: &mut Context<'_>) -> Poll<()> {
        while self.ahead.len() < MOST_FRAMES && self.bytes_ahead() < MOST_BYTES {
            let Poll::Ready(fetched) = self.body.as_mut().poll_frame(context) else {
                break;
            };
            let is_last = !matches!(fetched, Some(Ok(_))) || self.body.is_end_stream();
            self.ahead.push_back(fetched);
            if is_last {
                break;
            }
        }
        match self.ahead.is_empty() {
            true => Poll::Pending,
            false => Poll::Ready(()),
        }
    }

    fn size_hint(&self) -> SizeHint {
        let (rest, ahead) = (self.body.size_hint(), self.bytes_ahead() as u64);
        let mut hint = SizeHint::new();
        hint.set_lower(rest.lower().saturating_add(ahead));
        if let Some(upper) = rest.upper() {
            hint.set_upper(upper.saturating_add(ahead));
        }
        hint
    }
}

enum State<B: Body> {
    Here(Source<B>),
    /// With the size that it had when it went.
    Away(ResponseFuture<Source<B>>, SizeHint),
    Moving,
}

/// A response body whose frames are made in the group of its request.
///
/// Dropping it drops the inner body, and a panic in that resumes in whoever polls this one.
pub struct GroupBody<B: Body> {
    state: State<B>,
    placement: Placement,
    /// A body of a known size is mostly one frame that is made already, and not worth a task.
    may_be_whole: bool,
}

impl<B: Body> GroupBody<B> {
    pub(super) fn new(body: B, placement: &Placement) -> Self {
        Self {
            may_be_whole: body.size_hint().exact().is_some(),
            state: State::Here(Source {
                body: Box::pin(body),
                ahead: VecDeque::new(),
            }),
            placement: placement.clone(),
        }
    }
}

// Frames are moved about freely, and the inner body is boxed.
impl<B: Body> Unpin for GroupBody<B> {}

impl<B: Body<Data: Send, Error: Send> + Send + 'static> Body for GroupBody<B> {
    type Data = B::Data;
    type Error = B::Error;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Fetched<B>> {
        let this = &mut *self;
        loop {
            if let State::Away(task, _) = &mut this.state {
                this.state = State::Here(ready!(Pin::new(task).poll(context)));
            }
            if let State::Here(source) = &mut this.state {
                if let Some(fetched) = source.ahead.pop_front() {
                    return Poll::Ready(fetched);
                }
                if std::mem::take(&mut this.may_be_whole) || !this.placement.needs_task() {
                    return source.body.as_mut().poll_frame(context);
                }
            }
            let State::Here(mut source) = std::mem::replace(&mut this.state, State::Moving) else {
                unreachable!("a body is only moving within this loop");
            };
            let hint = source.size_hint();
            let fetch = async move {
                poll_fn(|context| source.poll_fetch(context)).await;
                source
            };
            this.state = State::Away(this.placement.spawn(fetch.in_current_span()), hint);
        }
    }

    fn is_end_stream(&self) -> bool {
        matches!(&self.state, State::Here(it) if it.ahead.is_empty() && it.body.is_end_stream())
    }

    fn size_hint(&self) -> SizeHint {
        match &self.state {
            State::Here(source) => source.size_hint(),
            State::Away(_, hint) => SizeHint::clone(hint),
            State::Moving => SizeHint::new(),
        }
    }
}

impl<B: Body> fmt::Debug for GroupBody<B> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("GroupBody").finish_non_exhaustive()
    }
}

pub(super) fn wrap<B: Body>(
    response: http::Response<B>,
    placement: &Placement,
) -> http::Response<GroupBody<B>> {
    response.map(|body| GroupBody::new(body, placement))
}

/// axum's body can hold any other, so its responses keep their type, as a generic layer's must.
pub(super) fn wrap_if_axums<R: 'static>(mut response: R, placement: &Placement) -> R {
    let any: &mut dyn Any = &mut response;
    if let Some(response) = any.downcast_mut::<axum_core::response::Response>() {
        let body = std::mem::take(response.body_mut());
        *response.body_mut() = axum_core::body::Body::new(GroupBody::new(body, placement));
    }
    response
}

#[cfg(test)]
mod tests {
    use std::future::{Ready, ready};
    use std::sync::Arc;
    use std::time::Duration;

    use axum_core::body::Body as AxumBody;
    use futures::{Stream, StreamExt, stream};
    use http::Response;
    use tower_layer::Layer;
    use tower_service::Service;

    use super::*;
    use crate::layer::GroupLayer;
    use crate::{Builder, Group, Handle, time};

    const MILLISECOND: Duration = Duration::from_millis(1);

    /// Answers with the body that it is sent.
    struct Echo;

    impl<B> Service<B> for Echo {
        type Response = Response<B>;
        type Error = ();
        type Future = Ready<Result<Response<B>, ()>>;

        fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), ()>> {
            Poll::Ready(Ok(()))
        }

        fn call(&mut self, body: B) -> Self::Future {
            ready(Ok(Response::new(body)))
        }
    }

    fn run(test: impl Future<Output = ()>) {
        let mut builder = Builder::new_current_thread();
        builder.start_paused(true).build().unwrap().block_on(test);
    }

    fn layer<B>() -> GroupLayer<impl Fn(&B) -> Group + Clone> {
        let group = Group::builder("capped").limit(0.25).build();
        GroupLayer::new(move |_: &B| group.clone())
    }

    fn streamed(chunks: impl Stream<Item = String> + Send + 'static) -> AxumBody {
        AxumBody::from_stream(chunks.map(Ok::<_, &str>))
    }

    async fn answer(body: AxumBody) -> AxumBody {
        layer().layer(Echo).call(body).await.unwrap().into_body()
    }

    async fn next<B: Body + Unpin>(body: &mut B) -> Fetched<B> {
        poll_fn(|context| Pin::new(&mut *body).poll_frame(context)).await
    }

    async fn text<B: Body<Data = bytes::Bytes, Error: fmt::Debug> + Unpin>(mut body: B) -> String {
        let mut text = String::new();
        while let Some(frame) = next(&mut body).await {
            text += std::str::from_utf8(&frame.unwrap().into_data().unwrap()).unwrap();
        }
        text
    }

    /// 160 ms of work.
    fn costly() -> AxumBody {
        streamed(stream::iter(0..160).map(|number| {
            time::consume(MILLISECOND);
            format!("{number} ")
        }))
    }

    #[test]
    fn a_streamed_body_keeps_to_its_groups_limit_and_arrives_whole() {
        run(async {
            let expected = String::from_iter((0..160).map(|number| format!("{number} ")));
            let start = time::Instant::now();
            assert_eq!(text(answer(costly()).await).await, expected);
            assert_eq!(start.elapsed(), 640 * MILLISECOND);

            // A box is no body of axum's.
            let (start, layer) = (time::Instant::now(), layer().with_bodies());
            let response = layer.layer(Echo).call(Box::new(costly())).await.unwrap();
            assert_eq!(text(response.into_body()).await, expected);
            assert!(start.elapsed() >= 560 * MILLISECOND);
        });
    }

    #[test]
    fn a_whole_body_keeps_its_size_and_needs_no_task() {
        run(async {
            let mut body = answer("whole".into()).await;
            assert_eq!(body.size_hint().exact(), Some(5));
            next(&mut body).await.unwrap().unwrap();
            assert!(body.is_end_stream());
            let finished = Handle::current().snapshot().finished;
            assert_eq!(finished.iter().map(|it| it.tasks).sum::<u64>(), 1);
        });
    }

    #[test]
    fn little_is_made_ahead_of_a_slow_reader() {
        for (size, most) in [(1, MOST_FRAMES), (MOST_BYTES, 1)] {
            run(async {
                let (sender, made) = std::sync::mpsc::channel();
                let chunks = stream::repeat("x".repeat(size)).inspect(move |_| _ = sender.send(()));
                let mut body = answer(streamed(chunks)).await;
                next(&mut body).await.unwrap().unwrap();
                time::sleep(1000 * MILLISECOND).await;
                assert_eq!(made.try_iter().count(), most);
            });
        }
    }

    #[test]
    fn an_error_follows_the_frames_before_it() {
        run(async {
            let chunks = stream::iter([Ok("first"), Err("broken"), Ok("never")]);
            let mut body = answer(AxumBody::from_stream(chunks)).await;
            assert!(next(&mut body).await.unwrap().is_ok());
            let error = next(&mut body).await.unwrap().unwrap_err();
            assert_eq!(error.to_string(), "broken");
        });
    }

    #[test]
    fn dropping_a_body_that_waits_drops_its_stream() {
        run(async {
            let alive = Arc::new(());
            let held = Arc::clone(&alive);
            let body = answer(streamed(stream::pending().inspect(move |_| _ = &held))).await;
            time::timeout(MILLISECOND, text(body)).await.unwrap_err();
            time::sleep(MILLISECOND).await;
            assert_eq!(Arc::strong_count(&alive), 1);
        });
    }
}
