//! Small builders for token streams, and the error that a misused attribute expands to.

use proc_macro::{Delimiter, Group, Literal, Span, TokenStream, TokenTree};

/// A wrong use of an attribute. The message says what to write instead.
pub struct Misuse {
    span: Span,
    message: String,
}

impl Misuse {
    pub fn new(span: Span, message: impl Into<String>) -> Self {
        let message = message.into();
        Self { span, message }
    }

    pub fn into_tokens(self) -> TokenStream {
        let mut error = code("::core::compile_error!");
        error.extend(group(Delimiter::Brace, string(&self.message)));
        located_at(error, self.span)
    }
}

pub fn code(text: &str) -> TokenStream {
    text.parse().expect("generated code is well-formed")
}

pub fn one(token: impl Into<TokenTree>) -> TokenStream {
    token.into().into()
}

pub fn string(text: &str) -> TokenStream {
    one(Literal::string(text))
}

pub fn group(delimiter: Delimiter, inner: TokenStream) -> TokenStream {
    one(Group::new(delimiter, inner))
}

/// Points the outermost tokens at `span`, so that errors in them are reported there.
fn located_at(tokens: TokenStream, span: Span) -> TokenStream {
    let relocate = |mut token: TokenTree| {
        token.set_span(span);
        token
    };
    tokens.into_iter().map(relocate).collect()
}

pub fn is_punct(token: &TokenTree, wanted: char) -> bool {
    matches!(token, TokenTree::Punct(punct) if punct.as_char() == wanted)
}

pub fn is_word(token: &TokenTree, wanted: &str) -> bool {
    matches!(token, TokenTree::Ident(ident) if ident.to_string() == wanted)
}

/// Whether any token, at any depth, is `wanted`.
pub fn mentions(tokens: TokenStream, wanted: &dyn Fn(&TokenTree) -> bool) -> bool {
    tokens.into_iter().any(|token| match token {
        TokenTree::Group(group) => mentions(group.stream(), wanted),
        token => wanted(&token),
    })
}

/// Without the invisible groups that `macro_rules!` puts around what it substitutes.
pub fn flatten(tokens: TokenStream) -> TokenStream {
    let open = |token| match token {
        TokenTree::Group(group) if group.delimiter() == Delimiter::None => flatten(group.stream()),
        token => one(token),
    };
    tokens.into_iter().map(open).collect()
}

/// A type as rustfmt would write it.
pub fn display(tokens: TokenStream) -> String {
    let mut text = String::new();
    for token in tokens {
        match token {
            TokenTree::Group(group) => {
                let (open, close) = match group.delimiter() {
                    Delimiter::Parenthesis => ("(", ")"),
                    Delimiter::Bracket => ("[", "]"),
                    Delimiter::Brace => ("{", "}"),
                    Delimiter::None => ("", ""),
                };
                text += &format!("{open}{}{close}", display(group.stream()));
            }
            TokenTree::Punct(punct) => {
                text.push(punct.as_char());
                if matches!(punct.as_char(), ',' | ';') {
                    text.push(' ');
                }
            }
            word => {
                if text.ends_with(|last: char| last.is_alphanumeric() || last == '_') {
                    text.push(' ');
                }
                text += &word.to_string();
            }
        }
    }
    text
}

/// The value of a string literal, plain or raw. Anything else gives `None`.
pub fn string_value(token: &TokenTree) -> Option<String> {
    let text = token.to_string();
    if let Some(raw) = text.strip_prefix('r') {
        let quoted = raw.trim_matches('#');
        return Some(quoted.strip_prefix('"')?.strip_suffix('"')?.to_owned());
    }
    let mut rest = text.strip_prefix('"')?.strip_suffix('"')?.chars();
    let mut value = String::new();
    while let Some(next) = rest.next() {
        if next != '\\' {
            value.push(next);
            continue;
        }
        value.push(match rest.next()? {
            'n' => '\n',
            'r' => '\r',
            't' => '\t',
            'u' => {
                let digits: String = rest.by_ref().skip(1).take_while(|c| *c != '}').collect();
                char::from_u32(u32::from_str_radix(&digits, 16).ok()?)?
            }
            other => other,
        });
    }
    Some(value)
}
