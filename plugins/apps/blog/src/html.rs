//! What the pages share: the layout, escaping, and links.

use std::convert::Infallible;
use std::fmt::{self, Display, Formatter, Write};

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use axum::response::Html;
use time::OffsetDateTime;

const STYLE: &str = "
:root { color-scheme: light dark; }
body { max-width: 42rem; margin: 2rem auto; padding: 0 1rem; font: 1.05rem/1.6 system-ui, sans-serif;
       overflow-wrap: break-word; }
h1, h2 { line-height: 1.2; margin-bottom: .3rem; }
a { color: light-dark(#1a5fb4, #8ab8f5); text-decoration: none; }
a:hover { text-decoration: underline; }
.meta { margin: 0; font-size: .9rem; color: light-dark(#5e5e5e, #aaa); }
.tag { padding: .1rem .6rem; border-radius: 1rem; font-size: .85rem; background: #8882; }
.item { padding: .5rem 0; border-bottom: 1px solid #8884; }
.pager { display: flex; gap: 1.5rem; margin: 1.5rem 0; }
";

/// Wraps a page's content, which must be escaped already, in a whole document.
pub fn layout(title: &str, content: &str) -> Html<String> {
    Html(format!(
        r#"<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title>
<style>{STYLE}</style>
</head>
<body>
{content}
</body>
</html>
"#,
        title = Escaped(title),
    ))
}

/// Displays text so that it is safe in an element or in a quoted attribute.
pub struct Escaped<'a>(pub &'a str);

impl Display for Escaped<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|c| match c {
            '&' => f.write_str("&amp;"),
            '<' => f.write_str("&lt;"),
            '>' => f.write_str("&gt;"),
            '"' => f.write_str("&quot;"),
            '\'' => f.write_str("&#39;"),
            c => f.write_char(c),
        })
    }
}

/// Escapes plain text, and starts a paragraph at each empty line.
pub fn paragraphs(text: &str) -> String {
    text.replace("\r\n", "\n")
        .split("\n\n")
        .map(str::trim)
        .filter(|paragraph| !paragraph.is_empty())
        .map(|paragraph| format!("<p>{}</p>\n", Escaped(paragraph)))
        .collect()
}

/// A day, such as `6 January 2025`.
pub fn date(moment: OffsetDateTime) -> String {
    let (year, month, day) = moment.to_calendar_date();
    format!(
        r#"<time datetime="{}">{day} {month} {year}</time>"#,
        moment.date()
    )
}

/// `1 comment`, or `2 comments`.
pub fn count(number: i64, noun: &str) -> String {
    let ending = if number == 1 { "" } else { "s" };
    format!("{number} {noun}{ending}")
}

/// The path under which the blog is served, which links must start with.
///
/// replug and reverse proxies give it in `x-forwarded-prefix`. It is empty at the root, and it
/// displays escaped.
pub struct Base(String);

impl<S: Send + Sync> FromRequestParts<S> for Base {
    type Rejection = Infallible;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Infallible> {
        let prefix = parts
            .headers
            .get("x-forwarded-prefix")
            .and_then(|prefix| prefix.to_str().ok())
            .filter(|prefix| prefix.starts_with('/') && !prefix.starts_with("//"))
            .unwrap_or_default();
        Ok(Self(prefix.trim_end_matches('/').to_owned()))
    }
}

impl Display for Base {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        Escaped(&self.0).fmt(f)
    }
}
