//! Reads a function's name, doc comment, parameters and result from its tokens.

use crate::tokens::{Misuse, code, display, flatten, is_punct, is_word, mentions, string_value};
use proc_macro::{Delimiter, Ident, Span, TokenStream, TokenTree};

pub struct Function {
    pub name: Ident,
    pub doc: String,
    pub is_async: bool,
    pub parameters: Vec<Parameter>,
    pub returns: String,
}

pub struct Parameter {
    pub name: Ident,
    pub ty: Vec<TokenTree>,
    /// The predicates of its `#[cfg]`s, each followed by a comma. rustc applies those only later.
    pub conditions: TokenStream,
}

impl Function {
    pub fn parse(attribute: &str, item: TokenStream) -> Result<Self, Misuse> {
        let tokens: Vec<TokenTree> = item.into_iter().collect();
        let not_a_function = || {
            let message = format!("`#[{attribute}]` goes on a function: write `fn name() {{ }}`");
            Misuse::new(Span::call_site(), message)
        };
        let keyword = tokens.iter().position(|token| is_word(token, "fn"));
        let (head, tail) = tokens.split_at(keyword.ok_or_else(not_a_function)?);
        let [_, TokenTree::Ident(name), signature @ .., _body] = tail else {
            return Err(not_a_function());
        };
        let (list, rest) = after_lifetimes(signature)
            .split_first()
            .ok_or_else(not_a_function)?;
        let TokenTree::Group(list) = list else {
            let message = "a caller cannot choose generic parameters: write concrete types, \
                           or `serde_json::Value` for any JSON";
            return Err(Misuse::new(list.span(), message));
        };
        let qualifier = |word| head.iter().find(|token| is_word(token, word));
        if let Some(token) = qualifier("unsafe") {
            let message = "callers cannot uphold `unsafe fn`: write `fn` with an `unsafe` block";
            return Err(Misuse::new(token.span(), message));
        }
        let result = rest.iter().skip(2).take_while(|t| !is_word(t, "where"));
        let returns = display(result.cloned().collect());
        Ok(Self {
            name: name.clone(),
            doc: doc_comment(head),
            is_async: qualifier("async").is_some(),
            parameters: split_at_commas(list.stream())
                .iter()
                .map(|tokens| Parameter::parse(tokens, matches!(attribute, "subscribe" | "route")))
                .collect::<Result<_, _>>()?,
            returns: if rest.is_empty() {
                "()".into()
            } else {
                returns
            },
        })
    }

    pub fn plain_name(&self) -> String {
        without_raw_prefix(&self.name)
    }
}

impl Parameter {
    /// A subscriber's or a route's parameter is never passed by name, so it may be any pattern.
    fn parse(mut tokens: &[TokenTree], is_event: bool) -> Result<Self, Misuse> {
        let span = tokens[0].span();
        let mut conditions = TokenStream::new();
        while let [hash, TokenTree::Group(attribute), rest @ ..] = tokens
            && is_punct(hash, '#')
        {
            if let [word, predicate] = &Vec::from_iter(flatten(attribute.stream()))[..]
                && is_word(word, "cfg")
            {
                conditions.extend(between("all", predicate.clone().into(), ","));
            }
            tokens = rest;
        }
        let colon = tokens.iter().position(|token| is_punct(token, ':'));
        let (pattern, ty) = tokens.split_at(colon.unwrap_or(tokens.len()));
        if pattern.iter().any(|token| is_word(token, "self")) {
            let message = "a method has no `self` to be called on: write a free function";
            return Err(Misuse::new(span, message));
        }
        if let Some(token) = ty.iter().find(|t| is_word(t, "impl") || is_word(t, "mut")) {
            let message = "arguments are decoded from JSON: write a concrete type, such as \
                           `String` or `&str`";
            return Err(Misuse::new(token.span(), message));
        }
        let written = Vec::from_iter(flatten(ty.iter().skip(1).cloned().collect()));
        let mut words = pattern.iter().filter(|token| !is_word(token, "mut"));
        match (words.next(), words.next()) {
            (Some(TokenTree::Ident(name)), None) if name.to_string() != "_" => Self {
                name: name.clone(),
                ty: written,
                conditions,
            }
            .reject_inner_references(),
            _ if is_event => Self {
                name: Ident::new("event", span),
                ty: written,
                conditions,
            }
            .reject_inner_references(),
            _ => {
                let message = "callers pass arguments by name: write `name: Type`, not a pattern";
                Err(Misuse::new(span, message))
            }
        }
    }

    pub fn plain_name(&self) -> String {
        without_raw_prefix(&self.name)
    }

    fn reject_inner_references(self) -> Result<Self, Misuse> {
        if mentions(self.decoded_as("_").0, &|token| is_punct(token, '&')) {
            let message = "only a whole argument can be a reference: write owned types inside it, \
                           such as `&[String]`";
            return Err(Misuse::new(self.name.span(), message));
        }
        Ok(self)
    }

    /// The owned type to decode into `variable`, and the expression that passes it on. JSON
    /// strings with escapes cannot be borrowed, so a reference is decoded as what it points to.
    pub fn decoded_as(&self, variable: &str) -> (TokenStream, TokenStream) {
        if let [option, _, inner @ .., _] = &self.ty[..]
            && is_word(option, "Option")
            && let Some(target) = referent(inner)
        {
            let passed = format!(
                "{variable}.as_ref().map(|owned| -> &_ {{ ::core::borrow::Borrow::borrow(owned) }})"
            );
            return (between("Option<", owned(target), ">"), code(&passed));
        }
        match referent(&self.ty) {
            Some(target) => (owned(target), code(&format!("&{variable}"))),
            None => (without_lifetimes(&self.ty), code(variable)),
        }
    }
}

/// What a reference type points to.
fn referent(ty: &[TokenTree]) -> Option<&[TokenTree]> {
    match ty {
        [and, tick, _, rest @ ..] if is_punct(and, '&') && is_punct(tick, '\'') => Some(rest),
        [and, rest @ ..] if is_punct(and, '&') => Some(rest),
        _ => None,
    }
}

fn owned(target: &[TokenTree]) -> TokenStream {
    let is_unsized = match target.last() {
        Some(TokenTree::Group(group)) => group.delimiter() == Delimiter::Bracket,
        Some(last) => is_word(last, "str") || is_word(last, "Path"),
        None => false,
    };
    if is_unsized {
        between(
            "<",
            without_lifetimes(target),
            "as ::std::borrow::ToOwned>::Owned",
        )
    } else {
        without_lifetimes(target)
    }
}

fn between(before: &str, middle: TokenStream, after: &str) -> TokenStream {
    [code(before), middle, code(after)].into_iter().collect()
}

/// Replaces each lifetime with `'_`, because the function's own are not in scope where it is
/// called.
fn without_lifetimes(ty: &[TokenTree]) -> TokenStream {
    let mut follows_tick = false;
    let mut elided = Vec::new();
    for token in ty {
        if follows_tick {
            elided.push(Ident::new("_", token.span()).into());
        } else {
            elided.push(token.clone());
        }
        follows_tick = is_punct(token, '\'');
    }
    elided.into_iter().collect()
}

/// Skips the generic parameters if they are all lifetimes. Otherwise they stay, and are reported
/// later.
fn after_lifetimes(signature: &[TokenTree]) -> &[TokenTree] {
    let end = signature.iter().position(|token| is_punct(token, '>'));
    let is_lifetime =
        |pair: &[TokenTree]| !matches!(pair[1], TokenTree::Ident(_)) || is_punct(&pair[0], '\'');
    match end {
        Some(end)
            if is_punct(&signature[0], '<') && signature[..end].windows(2).all(is_lifetime) =>
        {
            &signature[end + 1..]
        }
        _ => signature,
    }
}

/// Whether this is a function with no attribute that `#[inline]` would contradict.
pub fn may_inline(item: TokenStream) -> bool {
    let tokens = Vec::from_iter(item);
    let contradicts = |token: &TokenTree| {
        ["inline", "no_mangle", "export_name"]
            .iter()
            .any(|word| is_word(token, word))
    };
    let keyword = tokens.iter().position(|token| is_word(token, "fn"));
    keyword
        .is_some_and(|keyword| !mentions(tokens[..keyword].iter().cloned().collect(), &contradicts))
}

fn without_raw_prefix(name: &Ident) -> String {
    name.to_string().trim_start_matches("r#").to_owned()
}

fn doc_comment(head: &[TokenTree]) -> String {
    let line = |token: &TokenTree| {
        let TokenTree::Group(attribute) = token else {
            return None;
        };
        match &attribute.stream().into_iter().collect::<Vec<_>>()[..] {
            [doc, _, text] if is_word(doc, "doc") => string_value(text),
            _ => None,
        }
    };
    let lines: Vec<String> = head.iter().filter_map(line).collect();
    let lines = lines.iter().flat_map(|text| {
        // A block comment is one text, whose lines may each begin with a star.
        let is_starred = |line: &str| line.trim().is_empty() || line.trim_start().starts_with('*');
        let has_stars = text.contains('\n') && text.lines().skip(1).all(is_starred);
        text.split('\n').map(move |line| {
            line.trim_start()
                .strip_prefix('*')
                .filter(|_| has_stars)
                .unwrap_or(line)
        })
    });
    let lines = lines.map(|line| line.strip_prefix(' ').unwrap_or(line));
    lines.collect::<Vec<_>>().join("\n").trim().to_owned()
}

/// Splits a parameter list. Angle brackets are not token groups, so their depth is counted here.
fn split_at_commas(list: TokenStream) -> Vec<Vec<TokenTree>> {
    let mut parts = Vec::new();
    let mut part: Vec<TokenTree> = Vec::new();
    let mut depth = 0_i32;
    for token in list {
        let is_arrow = part.last().is_some_and(|last| is_punct(last, '-'));
        if is_punct(&token, '<') {
            depth += 1;
        } else if is_punct(&token, '>') && !is_arrow {
            depth -= 1;
        }
        if depth == 0 && is_punct(&token, ',') {
            parts.push(std::mem::take(&mut part));
        } else {
            part.push(token);
        }
    }
    parts.push(part);
    parts.retain(|part| !part.is_empty());
    parts
}
