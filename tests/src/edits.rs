//! A seeded mix of the edits that people make to Rust source, at random places.

use fastrand::Rng;
use proc_macro2::LineColumn;
use std::collections::BTreeMap;
use syn::spanned::Spanned;
use syn::visit::{self, Visit};

/// How many lines are put in beforehand, for later edits to delete or change. Deleting a line that
/// an edit has just added would only bring back a version that is cached.
const PLANTED_LINES: usize = 24;
const PLANTED: &str = "_u64);";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Edit {
    AddLine,
    DeleteLine,
    ChangeConstant,
    /// With its value wherever the struct is made. It may not compile, as when a macro makes one.
    AddField,
    /// With a call of it.
    AddFunction,
    AddUse,
    AddComment,
}

/// A plugin's Rust files, by path.
#[derive(Clone)]
pub struct Sources {
    pub files: BTreeMap<String, String>,
    rng: Rng,
}

/// A file, and a position in it.
type Place = (String, LineColumn);

impl Sources {
    pub fn new(files: BTreeMap<String, String>, seed: u64) -> Self {
        let mut sources = Self {
            files,
            rng: Rng::with_seed(seed),
        };
        for _ in 0..PLANTED_LINES {
            let (place, number) = (sources.pick(|places| places.statements), sources.number());
            sources.insert_line(
                &place,
                &format!("::core::hint::black_box({number}{PLANTED}"),
            );
        }
        sources
    }

    /// Each kind `rounds` times, in a random order.
    pub fn mix(&mut self, rounds: usize) -> Vec<Edit> {
        use Edit::*;
        let mut mix = [
            AddLine,
            DeleteLine,
            ChangeConstant,
            AddField,
            AddFunction,
            AddUse,
            AddComment,
        ]
        .repeat(rounds);
        self.rng.shuffle(&mut mix);
        mix
    }

    pub fn apply(&mut self, edit: Edit) {
        let number = self.number();
        match edit {
            Edit::AddLine => {
                let place = self.pick(|places| places.statements);
                self.insert_line(&place, &format!("::core::hint::black_box({number}_u32);"));
            }
            Edit::DeleteLine => self.replace_planted(|_| String::new()),
            Edit::ChangeConstant => self.replace_planted(|line| {
                format!("{}({number}{PLANTED}\n", line.split_once('(').unwrap().0)
            }),
            Edit::AddField => self.add_field(&format!("extra_{number}")),
            Edit::AddFunction => {
                let place = self.pick(|places| places.top_level_statements);
                self.insert_line(
                    &place,
                    &format!("::core::hint::black_box(added_{number}(3));"),
                );
                let item = self
                    .rng
                    .choice(Places::of(&place.0, &self.files[&place.0]).items);
                let body = format!("    x.rotate_left(7).wrapping_mul({number})");
                self.insert_line(
                    &item.unwrap(),
                    &format!("fn added_{number}(x: u64) -> u64 {{\n{body}\n}}\n"),
                );
            }
            Edit::AddUse => {
                let place = self.pick(|places| Vec::from_iter(places.items.into_iter().take(1)));
                self.insert_line(&place, &format!("use ::core::cell::Cell as Cell{number};"));
            }
            Edit::AddComment => {
                let place = self.pick(|places| [places.statements, places.items].concat());
                self.insert_line(&place, &format!("// This is so because of {number}."));
            }
        }
    }

    /// Of three to nine digits, so that a changed constant often changes its line's length.
    fn number(&mut self) -> u32 {
        let digits = self.rng.u32(3..10);
        self.rng.u32(10_u32.pow(digits - 1)..10_u32.pow(digits))
    }

    fn pick<T>(&mut self, of: impl Fn(Places) -> Vec<T>) -> T {
        let all = self
            .files
            .iter()
            .flat_map(|(path, code)| of(Places::of(path, code)));
        self.rng.choice(Vec::from_iter(all)).unwrap()
    }

    fn insert(&mut self, (path, at): &Place, text: &str) {
        let code = self.files.get_mut(path).unwrap();
        let start: usize = code
            .split_inclusive('\n')
            .take(at.line - 1)
            .map(str::len)
            .sum();
        let column = code[start..].char_indices().nth(at.column).unwrap().0;
        code.insert_str(start + column, text);
    }

    fn insert_line(&mut self, place: &Place, line: &str) {
        self.insert(place, &format!("{line}\n{}", " ".repeat(place.1.column)));
    }

    fn replace_planted(&mut self, with: impl Fn(&str) -> String) {
        let mut planted = Vec::new();
        for (path, code) in &self.files {
            let own = code
                .split_inclusive('\n')
                .filter(|line| line.trim_end().ends_with(PLANTED));
            let own = own.filter(|line| line.contains("black_box"));
            planted.extend(own.map(|line| (path.clone(), line.to_owned())));
        }
        let (path, line) = self
            .rng
            .choice(planted)
            .expect("all planted lines are deleted");
        let code = self.files.get_mut(&path).unwrap();
        *code = code.replacen(&line, &with(&line), 1);
    }

    fn add_field(&mut self, field: &str) {
        let (name, place, is_decoded) = self.pick(|places| places.structs);
        let default = if is_decoded { "#[serde(default)] " } else { "" };
        self.insert_line(&place, &format!("{default}pub {field}: u8,"));
        for (path, code) in self.files.clone() {
            let literals = Places::of(&path, &code).literals.into_iter();
            for (_, place) in literals.filter(|(made, _)| *made == name).rev() {
                self.insert(&place, &format!(" {field}: 0,"));
            }
        }
    }
}

/// Where one file can be edited. Code under `#[cfg]` is left out, as it may not be compiled at all.
#[derive(Default)]
struct Places {
    path: String,
    lines: Vec<String>,
    items: Vec<Place>,
    statements: Vec<Place>,
    /// Those outside of inline modules.
    top_level_statements: Vec<Place>,
    /// Each one's name, its first field, and whether it is deserialized.
    structs: Vec<(String, Place, bool)>,
    /// The name of each struct that is made, and the place after the brace.
    literals: Vec<(String, Place)>,
    in_body: bool,
    in_module: bool,
    self_type: String,
}

impl Places {
    fn of(path: &str, code: &str) -> Self {
        let file = syn::parse_file(code).unwrap();
        let lines = code.lines().map(String::from).collect();
        let mut places = Self {
            path: path.into(),
            lines,
            ..Self::default()
        };
        places.items = file
            .items
            .iter()
            .filter_map(|item| places.line_of(item))
            .collect();
        places.visit_file(&file);
        proc_macro2::extra::invalidate_current_thread_spans();
        places
    }

    /// Where `node` starts, if it is the first thing on its line.
    fn line_of(&self, node: &impl Spanned) -> Option<Place> {
        let at = node.span().start();
        let mut before = self.lines[at.line - 1].chars().take(at.column);
        before
            .all(char::is_whitespace)
            .then(|| (self.path.clone(), at))
    }

    fn visit_body(
        &mut self,
        attributes: &[syn::Attribute],
        signature: &syn::Signature,
        body: &syn::Block,
    ) {
        let outer = std::mem::replace(&mut self.in_body, signature.constness.is_none());
        if !is_conditional(attributes) {
            self.visit_block(body);
        }
        self.in_body = outer;
    }
}

fn is_conditional(attributes: &[syn::Attribute]) -> bool {
    let mut paths = attributes.iter().map(syn::Attribute::path);
    paths.any(|path| path.is_ident("cfg") || path.is_ident("test"))
}

fn last_name(path: &syn::Path) -> String {
    path.segments.last().unwrap().ident.to_string()
}

impl Visit<'_> for Places {
    fn visit_item_fn(&mut self, item: &syn::ItemFn) {
        self.visit_body(&item.attrs, &item.sig, &item.block);
    }

    fn visit_impl_item_fn(&mut self, item: &syn::ImplItemFn) {
        self.visit_body(&item.attrs, &item.sig, &item.block);
    }

    fn visit_item_mod(&mut self, item: &syn::ItemMod) {
        let outer = std::mem::replace(&mut self.in_module, true);
        if !is_conditional(&item.attrs) {
            visit::visit_item_mod(self, item);
        }
        self.in_module = outer;
    }

    fn visit_item_impl(&mut self, item: &syn::ItemImpl) {
        if let syn::Type::Path(own) = &*item.self_ty {
            self.self_type = last_name(&own.path);
        }
        if !is_conditional(&item.attrs) {
            visit::visit_item_impl(self, item);
        }
    }

    fn visit_item_struct(&mut self, item: &syn::ItemStruct) {
        let first = item.fields.iter().find(|field| field.ident.is_some());
        if let Some(place) = first.and_then(|first| self.line_of(first)) {
            let mut lists = item
                .attrs
                .iter()
                .filter_map(|attribute| attribute.meta.require_list().ok());
            let is_decoded = lists.any(|list| list.tokens.to_string().contains("Deserialize"));
            self.structs
                .push((item.ident.to_string(), place, is_decoded));
        }
    }

    fn visit_expr_struct(&mut self, literal: &syn::ExprStruct) {
        let name = Some(last_name(&literal.path)).filter(|name| name != "Self");
        let place = (self.path.clone(), literal.brace_token.span.open().end());
        self.literals
            .push((name.unwrap_or(self.self_type.clone()), place));
        visit::visit_expr_struct(self, literal);
    }

    fn visit_stmt(&mut self, statement: &syn::Stmt) {
        if let Some(place) = self.line_of(statement).filter(|_| self.in_body) {
            self.top_level_statements
                .extend(Some(place.clone()).filter(|_| !self.in_module));
            self.statements.push(place);
        }
        visit::visit_stmt(self, statement);
    }
}
