//! Rewrites an `async fn` as a plain function that builds a runtime and blocks on the body.

use proc_macro2::{Delimiter, Group, Span, TokenStream};
use quote::{ToTokens, quote, quote_spanned};
use syn::parse::{Parse, ParseStream};
use syn::{AttrStyle, Attribute, Error, Result, ReturnType, Signature, Visibility};

use crate::options::{Entry, Flavor, Options};

/// A function whose body stays unparsed, so that an editor can work in one that is half written.
struct Function {
    attributes: Vec<Attribute>,
    visibility: Visibility,
    signature: Signature,
    body: Group,
}

impl Parse for Function {
    fn parse(input: ParseStream) -> Result<Self> {
        let mut attributes = Attribute::parse_outer(input)?;
        let visibility = input.parse()?;
        let signature = input.parse()?;
        let statements;
        let braces = syn::braced!(statements in input);
        // An async block cannot carry the function's inner attributes.
        for mut attribute in Attribute::parse_inner(&statements)? {
            attribute.style = AttrStyle::Outer;
            attributes.push(attribute);
        }
        let mut body = Group::new(Delimiter::Brace, statements.parse()?);
        body.set_span(braces.span.join());
        Ok(Self {
            attributes,
            visibility,
            signature,
            body,
        })
    }
}

impl Function {
    fn check(&self, entry: Entry) -> Result<()> {
        let signature = &self.signature;
        if signature.asyncness.is_none() {
            let message = "this attribute needs an `async fn`";
            return Err(Error::new(signature.fn_token.span, message));
        }
        if entry == Entry::Main && signature.ident == "main" && !signature.inputs.is_empty() {
            let message = "`main` cannot take arguments";
            return Err(Error::new_spanned(&signature.inputs, message));
        }
        match self.attributes.iter().find(|found| is_builtin_test(found)) {
            Some(second) if entry == Entry::Test => Err(Error::new_spanned(
                second,
                "the function is already a test; remove this second test attribute",
            )),
            _ => Ok(()),
        }
    }
}

/// Matches `#[test]` and its full paths, such as `#[::core::prelude::v1::test]`.
fn is_builtin_test(attribute: &Attribute) -> bool {
    let segments = &attribute.path().segments;
    let names: Vec<_> = segments.iter().map(|segment| &segment.ident).collect();
    match names[..] {
        [name] => name == "test",
        [_, module, _, name] => module == "prelude" && name == "test",
        _ => false,
    }
}

pub(crate) fn expand(entry: Entry, arguments: TokenStream, item: TokenStream) -> TokenStream {
    let function: Function = match syn::parse2(item.clone()) {
        Ok(function) => function,
        Err(error) => return TokenStream::from_iter([item, error.into_compile_error()]),
    };
    let mut options = Options::default();
    let checked = options.read(entry, arguments).and(function.check(entry));
    // The function is emitted even after an error, so that the error is the only one.
    let mut output = rewrite(entry, &options, function);
    output.extend(checked.err().map(Error::into_compile_error));
    output
}

fn rewrite(entry: Entry, options: &Options, function: Function) -> TokenStream {
    let Function {
        attributes,
        visibility,
        mut signature,
        body,
    } = function;
    signature.asyncness = None;
    let runtime = build_runtime(entry, options);
    let test_attribute = (entry == Entry::Test).then(|| quote!(#[::core::prelude::v1::test]));
    let future = match nameable_output(&signature) {
        // With the type erased, a whole suite shares one copy of `block_on`.
        Some(output) if entry == Entry::Test => quote! {
            ::core::convert::identity::<
                ::core::pin::Pin<&mut dyn ::core::future::Future<Output = #output>>
            >(::core::pin::pin!(async #body))
        },
        _ => quote!(async #body),
    };
    // A mismatch with the return type is reported at the body, not at the attribute.
    let run = quote_spanned! {Span::call_site().located_at(body.span())=>
        return #runtime.block_on(#future);
    };
    quote! {
        #(#attributes)*
        #test_attribute
        #visibility #signature {
            #[allow(clippy::needless_return, clippy::diverging_sub_expression)]
            #run
        }
    }
}

/// The return type, unless it is `!` or holds an `impl Trait`, which no other place may name.
fn nameable_output(signature: &Signature) -> Option<TokenStream> {
    let ReturnType::Type(_, output) = &signature.output else {
        return Some(quote!(()));
    };
    let output = output.to_token_stream();
    let text = output.to_string();
    (text != "!" && !text.contains("impl ")).then_some(output)
}

fn build_runtime(entry: Entry, options: &Options) -> TokenStream {
    let flyball = match &options.crate_path {
        Some(path) => path.to_token_stream(),
        None => quote!(flyball),
    };
    let (new, build) = match options.flavor(entry) {
        Flavor::MultiThread => (quote!(new_multi_thread()), quote!(build())),
        Flavor::CurrentThread => (quote!(new_current_thread()), quote!(build())),
        Flavor::Local => (
            quote!(new_current_thread()),
            quote!(build_local(::core::default::Default::default())),
        ),
    };
    let worker_threads = options.worker_threads.iter();
    let start_paused = options.start_paused.iter();
    let name = options.name.iter();
    quote! {
        #flyball::runtime::Builder::#new
            #(.worker_threads(#worker_threads))*
            #(.start_paused(#start_paused))*
            #(.name(#name))*
            .enable_all()
            .#build
            .unwrap_or_else(|error| ::std::panic!("failed to build the runtime: {}", error))
    }
}

#[cfg(test)]
mod tests {
    use super::{Entry, expand};

    fn expanded(entry: Entry, options: &str, function: &str) -> String {
        expand(entry, options.parse().unwrap(), function.parse().unwrap()).to_string()
    }

    #[track_caller]
    fn assert_refused(output: &str, message: &str) {
        assert!(output.contains("compile_error"), "{output}");
        assert!(output.contains(message), "{output}");
        assert!(output.contains("fn "), "the function is gone: {output}");
    }

    #[test]
    fn each_attribute_has_its_default_flavor() {
        assert!(expanded(Entry::Main, "", "async fn f() {}").contains("new_multi_thread"));
        assert!(expanded(Entry::Test, "", "async fn f() {}").contains("new_current_thread"));
    }

    #[test]
    fn a_bad_option_is_named() {
        for (options, message) in [
            ("threads = 2", "unknown option `threads`"),
            ("current_thread", "write `flavor = "),
            ("flavor", "`flavor` takes a string"),
            ("flavor = \"fast\"", "unknown flavor `fast`"),
            ("worker_threads = 0", "at least 1, not 0"),
            ("worker_threads = -1", "at least 1, not -1"),
            ("worker_threads = N", "takes an integer literal"),
            ("name = \"a\", name = \"b\"", "`name` is set twice"),
            ("start_paused = 1", "takes `true` or `false`"),
            ("start_paused = true", "`start_paused` needs `flavor"),
            ("flavor = \"local\", worker_threads = 2", "needs `flavor"),
            ("crate = \"a b\"", "`crate` must be a path"),
        ] {
            assert_refused(&expanded(Entry::Main, options, "async fn f() {}"), message);
        }
    }

    #[test]
    fn a_bad_function_is_named() {
        for (entry, function, message) in [
            (Entry::Main, "fn main() {}", "needs an `async fn`"),
            (Entry::Main, "async fn main(n: u8) {}", "take arguments"),
            (Entry::Test, "#[test] async fn f() {}", "second test"),
            (
                Entry::Test,
                "#[::core::prelude::v1::test] async fn f() {}",
                "second test",
            ),
        ] {
            assert_refused(&expanded(entry, "", function), message);
        }
    }
}
