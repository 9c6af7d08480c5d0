//! The `main` and `test` attributes of the Flyball runtime. Use them through the `flyball` crate.

mod expand;
mod options;
mod tokio_version;

use proc_macro::TokenStream;

use crate::options::Entry;

/// Runs an `async fn` to completion on a new runtime, multi-threaded by default.
///
/// It fits any function, as in `#[flyball::main(worker_threads = 4)] async fn main() {}`. Each
/// call builds a runtime and drops it on return.
///
/// | option | value |
/// |---|---|
/// | `flavor` | `"multi_thread"`, `"current_thread"`, or `"local"` for a `LocalRuntime` |
/// | `worker_threads` | 1 or more, for `"multi_thread"` only; by default one for each core |
/// | `start_paused` | `true` starts on the virtual clock; not for `"multi_thread"` |
/// | `name` | the runtime's name, as a string |
/// | `crate` | the path of the `flyball` crate, as a string, if it has been renamed |
///
/// For any other setting, use `flyball::Builder`.
///
/// # Panics
///
/// The function panics if the runtime cannot be built, or if it is called from async code.
#[proc_macro_attribute]
pub fn main(options: TokenStream, function: TokenStream) -> TokenStream {
    expand::expand(Entry::Main, options.into(), function.into()).into()
}

/// Makes an `async fn` a test with a runtime of its own, current-thread by default.
///
/// It takes the options of [`macro@main`]. With `#[flyball::test(start_paused = true)]` the test
/// runs on the virtual clock, where sleeps take no real time.
#[proc_macro_attribute]
pub fn test(options: TokenStream, function: TokenStream) -> TokenStream {
    expand::expand(Entry::Test, options.into(), function.into()).into()
}

/// For `flyball-tokio` alone. It takes a series, such as `"1.54"`, and expands to nothing.
#[doc(hidden)]
#[proc_macro]
pub fn warn_if_tokio_is_newer_than(tested: TokenStream) -> TokenStream {
    tokio_version::warn_if_newer_than(tested.to_string().trim_matches('"'));
    TokenStream::new()
}
