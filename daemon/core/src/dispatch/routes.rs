//! Finds which of a generation's web routes answers a request.

use crate::model::error::LoadError;
use http::Method;
use percent_encoding::percent_decode_str;
use std::borrow::Cow;
use std::collections::BTreeMap;

/// What stands for a router, in lists and in metrics.
pub(super) const ROUTER: &str = "*";
/// A route's name crosses to a worker with each request.
const MAX_ROUTE_LENGTH: usize = 1024;

pub(super) struct Routes {
    /// Each path's routes.
    paths: matchit::Router<Vec<Route>>,
    /// As they were declared, sorted, and then any router.
    names: Vec<String>,
    has_router: bool,
}

struct Route {
    /// `None` for any.
    method: Option<Method>,
    name: String,
}

pub(super) enum Found<'a> {
    /// Its name, and the decoded values of its parameters.
    Route(&'a str, Vec<(String, Vec<u8>)>),
    Router,
    /// The path has routes only for these methods, as an `Allow` header lists them.
    OtherMethods(String),
    Nothing,
}

impl Routes {
    pub fn new(declared: &[String], has_router: bool) -> Result<Self, LoadError> {
        let refuse =
            |name: &str, why: &str| LoadError::permanent(format!("the route {name:?} {why}"));
        let mut names = declared.to_vec();
        names.sort();
        let mut by_path = BTreeMap::<Cow<str>, Vec<Route>>::new();
        for name in &names {
            let (method, path) = split(name).ok_or_else(|| {
                refuse(name, "is not valid: write a method in capitals and a path in ASCII, as in `POST /hooks/{id}`")
            })?;
            if path.contains("/:") || path.contains("/*") {
                return Err(refuse(
                    name,
                    "has a parameter in another form: write `{id}`, or `{*rest}`",
                ));
            }
            let routes = by_path.entry(with_capital_escapes(path)).or_default();
            // Two that differ only in the case of an escape are one, and the first answers.
            if routes.iter().any(|other| other.name == *name) {
                return Err(refuse(name, "is there twice: keep one"));
            }
            routes.push(Route {
                method,
                name: name.clone(),
            });
        }
        let mut paths = matchit::Router::new();
        for (path, routes) in by_path {
            let inserted = paths.insert(&*path, routes);
            inserted.map_err(|error| {
                refuse(
                    &path,
                    &format!("cannot be added ({error}): change its path"),
                )
            })?;
        }
        names.extend(has_router.then(|| ROUTER.into()));
        Ok(Self {
            paths,
            names,
            has_router,
        })
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.names.iter().map(String::as_str)
    }

    pub fn find(&self, method: &Method, path: &str) -> Found<'_> {
        let path = with_capital_escapes(path);
        let Ok(matched) = self.paths.at(&path) else {
            return if self.has_router {
                Found::Router
            } else {
                Found::Nothing
            };
        };
        let routes = matched.value;
        let with =
            |wanted: Option<&Method>| routes.iter().find(|route| route.method.as_ref() == wanted);
        let as_get = || with(Some(&Method::GET)).filter(|_| method == Method::HEAD);
        match with(Some(method)).or_else(as_get).or_else(|| with(None)) {
            Some(route) => {
                let decode = |(name, value): (&str, &str)| {
                    (name.to_owned(), percent_decode_str(value).collect())
                };
                Found::Route(&route.name, matched.params.iter().map(decode).collect())
            }
            None if self.has_router => Found::Router,
            None => {
                let methods = routes.iter().filter_map(|route| route.method.as_ref());
                let mut methods = Vec::from_iter(methods.map(Method::as_str));
                if methods.contains(&"GET") && !methods.contains(&"HEAD") {
                    methods.push("HEAD");
                }
                Found::OtherMethods(methods.join(", "))
            }
        }
    }
}

/// `%c3` and `%C3` are the same (RFC 3986, 2.1).
fn with_capital_escapes(path: &str) -> Cow<'_, str> {
    let mut path = Cow::Borrowed(path);
    let mut from = 0;
    while let Some(found) = path[from..].find('%') {
        from += found + 1;
        let digits = from..from + 2;
        let is_hex = |digits: &str| digits.bytes().all(|byte| byte.is_ascii_hexdigit());
        if path.get(digits.clone()).is_some_and(is_hex) {
            path.to_mut()[digits].make_ascii_uppercase();
        }
    }
    path
}

fn split(route: &str) -> Option<(Option<Method>, &str)> {
    let (method, path) = match route.split_once(' ') {
        Some((method, path)) if method.bytes().all(|byte| byte.is_ascii_uppercase()) => {
            (Some(method.parse().ok()?), path)
        }
        _ => (None, route),
    };
    let is_plain = path
        .bytes()
        .all(|byte| byte.is_ascii_graphic() && byte != b'?' && byte != b'#');
    (path.starts_with('/') && is_plain && route.len() <= MAX_ROUTE_LENGTH).then_some((method, path))
}
