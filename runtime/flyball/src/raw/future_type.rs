//! The type of a task's future. Its name lives in the vtable, so a task is no larger for it.

use std::any::type_name;
use std::pin::Pin;
use std::task::{Context, Poll};

/// How the compiler names an `async` function's or block's future, after the function.
const CLOSURE: &str = "::{{closure}}";

/// A name longer than this loses its innermost type arguments. Hyper's run to kilobytes.
const LONGEST_SHORT_NAME: usize = 80;

/// The future of a task that stands for other work, such as a `block_on`. It is never ready.
pub(crate) struct StandIn;

impl Future for StandIn {
    type Output = ();

    fn poll(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<()> {
        Poll::Pending
    }
}

#[derive(Clone, Copy)]
pub(crate) struct FutureType(fn() -> &'static str);

impl FutureType {
    pub(crate) const fn of<F>() -> Self {
        Self(type_name::<F>)
    }

    /// Types with one key have one name. One type may have several keys.
    #[inline]
    pub(crate) fn key(self) -> usize {
        self.0 as usize
    }

    pub(crate) fn is_stand_in(self) -> bool {
        self.0() == type_name::<StandIn>()
    }

    /// Boxes are left out, since whether the runtime adds one depends on the build.
    pub(crate) fn name(self) -> Option<&'static str> {
        let unbox = |name: &'static str| {
            (name.strip_prefix("core::pin::Pin<alloc::boxed::Box<"))?.strip_suffix(">>")
        };
        let name = std::iter::successors(Some(self.0()), |name| unbox(name)).last();
        name.filter(|&name| name != type_name::<StandIn>())
    }
}

/// A type's name, with each `async` future called by its function alone.
pub(crate) fn plain_name(name: &str) -> String {
    name.replace(CLOSURE, "")
}

/// A plain name that fits a line, with `…` for the type arguments that it leaves out.
pub(crate) fn short_name(name: &str) -> String {
    let name = plain_name(name);
    let mut short = cut_below(&name, 0);
    for depth in 1.. {
        let longer = cut_below(&name, depth);
        if longer.len() > LONGEST_SHORT_NAME || longer == short {
            break;
        }
        short = longer;
    }
    short
}

fn cut_below(name: &str, deepest: usize) -> String {
    let (mut kept, mut depth, mut previous) = (String::new(), 0_usize, ' ');
    for character in name.chars() {
        if character == '>' && previous != '-' {
            depth = depth.saturating_sub(1);
        }
        if depth <= deepest {
            kept.push(character);
        }
        if character == '<' {
            if depth == deepest {
                kept.push('…');
            }
            depth += 1;
        }
        previous = character;
    }
    kept
}

#[cfg(all(test, not(flyball_loom)))]
mod tests {
    use super::*;

    #[test]
    fn boxes_are_left_out_and_a_stand_in_has_no_name() {
        type Boxed<F> = Pin<Box<F>>;
        assert_eq!(FutureType::of::<Boxed<Boxed<u8>>>().name(), Some("u8"));
        assert_eq!(FutureType::of::<StandIn>().name(), None);
    }

    #[test]
    fn a_long_name_loses_its_innermost_arguments() {
        let wrapped = "a::logged<a::job::{{closure}}>::{{closure}}";
        assert_eq!(short_name(wrapped), "a::logged<a::job>");
        let long = format!("a::B<c::D<fn() -> {}>, e::F>", "x".repeat(80));
        assert_eq!(short_name(&long), "a::B<c::D<…>, e::F>");
    }
}
