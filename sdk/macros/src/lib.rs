//! The attributes of `replug-sdk`, which re-exports and documents them.
//!
//! They read only an item's signature and pass the item through untouched. That needs no parser
//! crate, which would slow every first build, and keeps completion working in half-typed code.

mod signature;
mod tokens;

use proc_macro::{Delimiter, Span, TokenStream};
use signature::{Function, Parameter};
use tokens::{Misuse, code, group, string};

/// Makes a function callable from outside the plugin.
#[proc_macro_attribute]
pub fn command(attribute: TokenStream, item: TokenStream) -> TokenStream {
    beside(item, |item| {
        no_options("command", attribute)?;
        let function = Function::parse("command", item)?;
        register("Command", string(&function.plain_name()), &function)
    })
}

/// Runs a function before the plugin's first call.
#[proc_macro_attribute]
pub fn init(attribute: TokenStream, item: TokenStream) -> TokenStream {
    beside(item, |item| hook("init", "Init", attribute, item))
}

/// Runs a function after the plugin's last call.
#[proc_macro_attribute]
pub fn shutdown(attribute: TokenStream, item: TokenStream) -> TokenStream {
    beside(item, |item| hook("shutdown", "Shutdown", attribute, item))
}

/// Emits `item` as written, followed by its registration or by the error in its use.
fn beside(
    mut item: TokenStream,
    expand: impl FnOnce(TokenStream) -> Result<TokenStream, Misuse>,
) -> TokenStream {
    let addition = expand(item.clone()).unwrap_or_else(Misuse::into_tokens);
    item.extend(addition);
    item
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

fn hook(
    name: &str,
    kind: &str,
    attribute: TokenStream,
    item: TokenStream,
) -> Result<TokenStream, Misuse> {
    no_options(name, attribute)?;
    let function = Function::parse(name, item)?;
    let plain = function.plain_name();
    if let Some(parameter) = function.parameters.first() {
        let message = format!("`#[{name}]` gets no arguments: write `fn {plain}() -> Result<()>`");
        return Err(Misuse::new(parameter.name.span(), message));
    }
    register(kind, string(&plain), &function)
}

/// Invokes the SDK's `__register!`, where the generated code is written out.
fn register(kind: &str, name: TokenStream, function: &Function) -> Result<TokenStream, Misuse> {
    if let Some(span) = function.asynchronous {
        return Err(Misuse::new(span, "write a plain `fn`, without `async`"));
    }
    let mut input = code(kind);
    input.extend([
        name,
        tokens::one(function.name.clone()),
        string(&function.doc),
        string(&function.returns),
    ]);
    let parameters = function.parameters.iter().enumerate();
    input.extend(parameters.map(|(index, parameter)| describe(index, parameter)));
    let mut output = code("::replug_sdk::__register!");
    output.extend(group(Delimiter::Brace, input));
    Ok(tokens::located_at(output, Span::call_site()))
}

fn describe(index: usize, parameter: &Parameter) -> TokenStream {
    let variable = format!("__argument{index}");
    let (owned, passed) = parameter.decoded_as(&variable);
    let mut input = code(&format!("{index} {variable}"));
    input.extend([
        string(&parameter.plain_name()),
        string(&tokens::display(parameter.ty.clone())),
        group(Delimiter::Bracket, owned),
        group(Delimiter::Bracket, passed),
    ]);
    group(Delimiter::Parenthesis, input)
}
