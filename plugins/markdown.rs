---
[package]
version = "1.0.0"
description = "Renders Markdown as HTML"

[package.metadata.replug]
title = "Markdown"
icon = "📝"
tags = ["text"]

[dependencies]
pulldown-cmark = { version = "0.13", default-features = false, features = ["html"] }
---
use pulldown_cmark::{Options, Parser, html};
use replug_sdk::prelude::*;

/// Renders CommonMark, with tables, as HTML. HTML in the text is passed through.
#[command]
fn render(text: &str) -> String {
    let mut output = String::new();
    html::push_html(&mut output, Parser::new_ext(text, Options::ENABLE_TABLES));
    output
}
