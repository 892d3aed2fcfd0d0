//! Serves the console's files. They hold no data, so they need no token.

use axum::http::header::{
    CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, REFERRER_POLICY, X_CONTENT_TYPE_OPTIONS,
};
use axum::response::{IntoResponse, Response};
use std::sync::LazyLock;

/// No inline script, and no way to turn a string into markup, should the console ever try.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' data:; connect-src 'self'; \
                      frame-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
                      require-trusted-types-for 'script'";

/// A plugin's page has no origin, so no storage and no way into the console, and no network.
const FRAME_POLICY: &str = "sandbox allow-scripts allow-forms; default-src 'none'; script-src 'unsafe-inline'; \
                            style-src 'unsafe-inline'; img-src data: blob:; font-src data:; form-action 'none'; \
                            frame-ancestors 'self'";

macro_rules! files {
    ($($name:literal),*) => {
        &[$(($name, include_str!(concat!("../../console/", $name)))),*]
    };
}

const FILES: &[(&str, &str)] = files![
    "index.html",
    "icon.svg",
    "theme.css",
    "console.css",
    "api.js",
    "bindings.js",
    "commands.js",
    "dom.js",
    "failure.js",
    "fleet.js",
    "fleet-filter.js",
    "format.js",
    "frame.js",
    "json.js",
    "keys.js",
    "main.js",
    "menus.js",
    "overview.js",
    "pages.js",
    "plugin.js",
    "settings.js",
    "shortcuts.js",
    "store.js",
    "timeline.js"
];

static FRAME: LazyLock<String> = LazyLock::new(|| {
    let [theme, keys, frame] =
        ["theme.css", "keys.js", "frame.js"].map(|name| file(name).unwrap_or_default());
    let script = String::from_iter(
        frame
            .split_inclusive('\n')
            .filter(|line| !line.starts_with("import ")),
    );
    format!(
        r#"<!doctype html><meta charset="utf-8"><style>{theme}</style><script type="module">{keys}{script}</script>"#
    )
});

fn file(name: &str) -> Option<&'static str> {
    FILES
        .iter()
        .find(|(known, _)| *known == name)
        .map(|(_, content)| *content)
}

/// The file at `path`, if it is one of the console's.
pub(super) fn serve(path: &str) -> Option<Response> {
    let name = if path == "/" {
        "index.html"
    } else {
        path.strip_prefix("/console/")?
    };
    let (content, policy) = if name == "frame.html" {
        (FRAME.as_str(), FRAME_POLICY)
    } else {
        (file(name)?, POLICY)
    };
    let kind = match name.rsplit('.').next()? {
        "html" => "text/html; charset=utf-8",
        "css" => "text/css; charset=utf-8",
        "svg" => "image/svg+xml",
        _ => "text/javascript; charset=utf-8",
    };
    let headers = [
        (CONTENT_TYPE, kind),
        (CONTENT_SECURITY_POLICY, policy),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (REFERRER_POLICY, "no-referrer"),
        (CACHE_CONTROL, "no-cache"),
    ];
    Some((headers, content).into_response())
}
