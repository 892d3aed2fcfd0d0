//! The attributes of `replug-sdk`, which re-exports and documents them.
//!
//! They read only an item's signature and pass its tokens through. That needs no parser crate,
//! which would slow every first build, and keeps completion working in half-typed code.

mod schedule;
mod signature;
mod tokens;

use proc_macro::{Delimiter, Span, TokenStream};
use schedule::Options;
use signature::{Function, Parameter};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::LazyLock;
use tokens::{Misuse, code, group, string};

/// Whether the crate that is being compiled can name `schemars`. A macro runs inside rustc, whose
/// arguments say so exactly, also for an optional dependency. In an editor it is false.
static HAS_SCHEMARS: LazyLock<bool> = LazyLock::new(|| {
    let arguments = Vec::from_iter(std::env::args_os());
    let names_it = |pair: &[std::ffi::OsString]| {
        pair[0] == "--extern" && pair[1].as_encoded_bytes().starts_with(b"schemars=")
    };
    arguments.windows(2).any(names_it)
});

/// Makes a function callable from outside the plugin.
#[proc_macro_attribute]
pub fn command(attribute: TokenStream, item: TokenStream) -> TokenStream {
    append_expansion(inlined(item), |item| {
        no_options("command", attribute)?;
        let function = Function::parse("command", item)?;
        let input = registration("Command", &function.plain_name(), &function);
        let mut output = invoke("__register", input.clone());
        if function.is_async {
            output.extend(invoke("__async_command", input.clone()));
        }
        if *HAS_SCHEMARS {
            output.extend(invoke("__schemas", input));
        }
        Ok(output)
    })
}

/// Runs a function before the plugin's first call.
#[proc_macro_attribute]
pub fn init(attribute: TokenStream, item: TokenStream) -> TokenStream {
    append_expansion(item, |item| {
        if has_option("init", "exclusive", attribute)? {
            hook("init", "ExclusiveInit", item)
        } else {
            hook("init", "Init", item)
        }
    })
}

/// Runs a function that says whether the plugin can do its work.
#[proc_macro_attribute]
pub fn health(attribute: TokenStream, item: TokenStream) -> TokenStream {
    append_expansion(item, |item| {
        no_options("health", attribute)?;
        hook("health", "Health", item)
    })
}

/// Runs a function after the plugin's last call.
#[proc_macro_attribute]
pub fn shutdown(attribute: TokenStream, item: TokenStream) -> TokenStream {
    append_expansion(item, |item| {
        no_options("shutdown", attribute)?;
        hook("shutdown", "Shutdown", item)
    })
}

/// Calls a function with each event on some topics.
#[proc_macro_attribute]
pub fn subscribe(attribute: TokenStream, item: TokenStream) -> TokenStream {
    append_expansion(inlined(item), |item| {
        let function = Function::parse("subscribe", item)?;
        let (options, given): (Vec<_>, Vec<_>) = attribute
            .into_iter()
            .filter(|token| !tokens::is_punct(token, ','))
            .partition(|token| tokens::is_word(token, "all_versions"));
        let kind = if options.is_empty() {
            "Subscriber"
        } else {
            "AllVersionsSubscriber"
        };
        let topics: Option<Vec<_>> = given.iter().map(tokens::string_value).collect();
        let is_valid = |topics: &Vec<String>| !topics.is_empty() && !topics.concat().contains(' ');
        let Some(topics) = topics.filter(is_valid) else {
            let message = "name its topics, without spaces: write `#[subscribe(\"orders.*\")]`";
            return Err(Misuse::new(Span::call_site(), message));
        };
        if function.parameters.len() != 1 {
            let message = format!(
                "a subscriber gets one argument: write `fn {}(event: Event)`",
                function.name
            );
            return Err(Misuse::new(function.name.span(), message));
        }
        Ok(register(kind, &topics.join(" "), &function))
    })
}

/// Answers web requests for a method and a path.
#[proc_macro_attribute]
pub fn route(attribute: TokenStream, item: TokenStream) -> TokenStream {
    // A glob, so that every route of a module may add it, and the plugin's own names win.
    let mut output = code("#[allow(unused_imports)] use ::replug_sdk::web::*;");
    output.extend(append_expansion(inlined(item), |item| {
        let function = Function::parse("route", item)?;
        let given = Vec::from_iter(tokens::flatten(attribute));
        let route = match &given[..] {
            [route] => tokens::string_value(route).filter(|route| route.contains('/')),
            _ => None,
        };
        let Some(route) = route else {
            let message = "name its method and path: write `#[route(\"POST /hooks/{id}\")]`";
            return Err(Misuse::new(Span::call_site(), message));
        };
        if let Some(extra) = function.parameters.get(1) {
            let message = format!(
                "a route gets only its request: write `fn {}(request: Request)`, and use `request.param`",
                function.name
            );
            return Err(Misuse::new(extra.name.span(), message));
        }
        let mut input = code(&format!("{} {}", module("Route", &route, &function), how(&function)));
        input.extend([string(&route), tokens::one(function.name.clone())]);
        input.extend(function.parameters.first().map(|_| code("__request")));
        Ok(invoke("__route", input))
    }));
    output
}

/// Mounts an axum application.
#[proc_macro_attribute]
pub fn router(attribute: TokenStream, item: TokenStream) -> TokenStream {
    append_expansion(item, |item| {
        no_options("router", attribute)?;
        let function = Function::parse("router", item)?;
        if let Some(parameter) = function.parameters.first() {
            let message = format!(
                "write `fn {}() -> axum::Router`, with no arguments",
                function.name
            );
            return Err(Misuse::new(parameter.name.span(), message));
        }
        let mut input = code(&format!(
            "{} {}",
            module("Router", "", &function),
            how(&function)
        ));
        input.extend(tokens::one(function.name.clone()));
        Ok(invoke("__router", input))
    })
}

/// Runs a function at every multiple of a period.
#[proc_macro_attribute]
pub fn every(attribute: TokenStream, item: TokenStream) -> TokenStream {
    append_expansion(item, |item| scheduled("every", attribute, item))
}

/// Runs a function at the times of a cron pattern.
#[proc_macro_attribute]
pub fn cron(attribute: TokenStream, item: TokenStream) -> TokenStream {
    append_expansion(item, |item| scheduled("cron", attribute, item))
}

fn scheduled(kind: &str, attribute: TokenStream, item: TokenStream) -> Result<TokenStream, Misuse> {
    let Options {
        when,
        zone,
        is_fleet,
    } = Options::parse(kind, attribute)?;
    let name = Function::parse(kind, item.clone())?.plain_name();
    let mut input = TokenStream::from_iter([&name, kind, &when, &zone].map(string));
    input.extend(code(&is_fleet.to_string()));
    // An attribute sees those that come after it.
    let is_schedule = |token| match token {
        proc_macro::TokenTree::Group(group)
            if group.delimiter() == proc_macro::Delimiter::Bracket =>
        {
            let first = group.stream().into_iter().next();
            first.is_some_and(|first| {
                ["every", "cron"]
                    .iter()
                    .any(|word| tokens::is_word(&first, word))
            })
        }
        _ => false,
    };
    if item.clone().into_iter().any(is_schedule) {
        let message =
            "a function has one schedule: for another, write a second function that calls it";
        return Err(Misuse::new(Span::call_site(), message));
    }
    let mut output = hook(kind, "Scheduled", item)?;
    output.extend(invoke("__schedule", input));
    Ok(output)
}

/// Carries a static over reloads.
#[proc_macro_attribute]
pub fn state(attribute: TokenStream, item: TokenStream) -> TokenStream {
    append_expansion(item, |item| {
        let is_durable = has_option("state", "durable", attribute)?;
        let name = item
            .into_iter()
            .skip_while(|token| !tokens::is_word(token, "static"))
            .nth(1);
        let Some(name) = name.filter(|name| !tokens::is_word(name, "mut")) else {
            let message =
                "`#[state]` goes on a static: write `static NAME: State<T> = State::new();`";
            return Err(Misuse::new(Span::call_site(), message));
        };
        let mut input = string(&name.to_string());
        let lifetime = if is_durable { "Durable" } else { "Reloads" };
        input.extend([tokens::one(name), code(lifetime)]);
        Ok(invoke("__state", input))
    })
}

/// Emits `item` as written, followed by its registration or by the error in its use.
fn append_expansion(
    mut item: TokenStream,
    expand: impl FnOnce(TokenStream) -> Result<TokenStream, Misuse>,
) -> TokenStream {
    let addition = expand(item.clone()).unwrap_or_else(Misuse::into_tokens);
    item.extend(addition);
    item
}

/// Adds `#[inline]`, to speed up rebuilds. rustc reoptimises a whole module when one function in it
/// changes. An `#[inline]` function is compiled with its caller instead, and `__register!` gives
/// each caller a module of its own.
fn inlined(item: TokenStream) -> TokenStream {
    let mut output = if signature::may_inline(item.clone()) {
        code("#[inline]")
    } else {
        code("")
    };
    output.extend(item);
    output
}

fn no_options(name: &str, attribute: TokenStream) -> Result<(), Misuse> {
    match attribute.into_iter().next() {
        None => Ok(()),
        Some(token) => Err(Misuse::new(
            token.span(),
            format!("`#[{name}]` takes no options: write `#[{name}]` alone"),
        )),
    }
}

/// Whether the attribute has `option`, which is the only one that it takes.
fn has_option(name: &str, option: &str, attribute: TokenStream) -> Result<bool, Misuse> {
    let given = Vec::from_iter(attribute);
    match &given[..] {
        [] => Ok(false),
        [word] if tokens::is_word(word, option) => Ok(true),
        [first, ..] => Err(Misuse::new(
            first.span(),
            format!("`#[{name}]` has no such option: write `#[{name}]` or `#[{name}({option})]`"),
        )),
    }
}

/// Expands an attribute whose function gets no arguments.
fn hook(name: &str, kind: &str, item: TokenStream) -> Result<TokenStream, Misuse> {
    let function = Function::parse(name, item)?;
    let plain = function.plain_name();
    if let Some(parameter) = function.parameters.first() {
        let message = format!("`#[{name}]` gets no arguments: write `fn {plain}() -> Result<()>`");
        return Err(Misuse::new(parameter.name.span(), message));
    }
    Ok(register(kind, &plain, &function))
}

/// Generates the `__register!` call that adds `function` to the plugin's table of items.
fn register(kind: &str, name: &str, function: &Function) -> TokenStream {
    invoke("__register", registration(kind, name, function))
}

/// The name of the module for a function's caller. In an `impl` block that cannot be declared, and
/// rustc's error shows its name.
fn module(kind: &str, name: &str, function: &Function) -> String {
    let identity = (kind, name, function.plain_name());
    let hash = BuildHasherDefault::<DefaultHasher>::new().hash_one(identity);
    format!("__replug_needs_a_free_function_{hash:x}")
}

fn how(function: &Function) -> &'static str {
    if function.is_async { "async" } else { "plain" }
}

/// The input of `__register!`.
fn registration(kind: &str, name: &str, function: &Function) -> TokenStream {
    let (module, how) = (module(kind, name, function), how(function));
    let mut input = code(&format!("{module} {kind} {how}"));
    input.extend([
        string(name),
        tokens::one(function.name.clone()),
        string(&function.doc),
        string(&function.returns),
    ]);
    input.extend((0..function.parameters.len()).map(|index| describe(&function.parameters, index)));
    input
}

/// Invokes one of the SDK's own macros, where the generated code is written out.
fn invoke(name: &str, input: TokenStream) -> TokenStream {
    let mut output = code(&format!("::replug_sdk::{name}!"));
    output.extend(group(Delimiter::Brace, input));
    output
}

/// One parameter, in the form that `__register!` takes.
fn describe(parameters: &[Parameter], index: usize) -> TokenStream {
    let (parameter, variable) = (&parameters[index], format!("__argument{index}"));
    let (owned, passed) = parameter.decoded_as(&variable);
    let cfg = |start: &str, parameter: &Parameter| {
        let mut all = code("all");
        all.extend(group(Delimiter::Parenthesis, parameter.conditions.clone()));
        TokenStream::from_iter([code(start), group(Delimiter::Parenthesis, all)])
    };
    // Its position among those that exist in this build.
    let mut position = code(&format!("{index}usize"));
    for earlier in parameters[..index]
        .iter()
        .filter(|one| !one.conditions.is_empty())
    {
        position.extend([cfg("- !::core::cfg!", earlier), code("as usize")]);
    }
    let mut input = group(Delimiter::Bracket, position);
    if !parameter.conditions.is_empty() {
        input.extend([code("#"), group(Delimiter::Bracket, cfg("cfg", parameter))]);
    }
    input.extend(code(&variable));
    input.extend([
        string(&parameter.plain_name()),
        string(&tokens::display(parameter.ty.iter().cloned().collect())),
        group(Delimiter::Bracket, owned),
        group(Delimiter::Bracket, passed),
    ]);
    group(Delimiter::Parenthesis, input)
}
