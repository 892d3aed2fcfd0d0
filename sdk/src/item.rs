//! The table of a plugin's annotated items. The linker gathers it from every module into one
//! section, so nothing has to be listed by hand and nothing runs at load time.

use crate::arguments::Arguments;
use crate::outcome::Failure;
use crate::output::Output;
use crate::schema::Schemas;
use crate::state::Carried;
use crate::tasks::command::AsyncCommand;
use crate::web::router::Router;
use serde::Serialize;

/// One annotated item.
pub enum Item {
    /// Keeps the section in existence for a plugin with no items.
    Nothing,
    /// A function that the host may ask for.
    Function(&'static Function),
    /// A state, with its name.
    State(&'static str, &'static dyn Carried, Lifetime),
    /// A route, such as `POST /hooks/{id}`, and what answers it.
    Route(&'static str, fn(&[u8], &mut Output) -> Result<(), Failure>),
    /// The plugin's axum application.
    Router(&'static Router),
    /// A command that is also a [`Function`].
    AsyncCommand(&'static AsyncCommand),
    /// When to run a function of the kind [`Kind::Scheduled`].
    Schedule(&'static Schedule),
    /// A command's name, and what gives its schemas.
    Schemas(&'static str, fn() -> Schemas),
}

/// The options of `#[every]` or `#[cron]`. The host makes sense of them.
#[derive(Serialize)]
pub struct Schedule {
    /// The function's.
    pub name: &'static str,
    /// `every` or `cron`.
    pub kind: &'static str,
    /// The period or the pattern.
    pub when: &'static str,
    /// Empty for UTC.
    pub zone: &'static str,
    /// Whether only one node runs it.
    pub fleet: bool,
}

/// What a state outlives.
#[derive(PartialEq, Eq)]
pub enum Lifetime {
    /// `#[state]`: reloads.
    Reloads,
    /// `#[state(durable)]`: also restarts and crashes.
    Durable,
}

/// An annotated function and the code that calls it.
#[derive(Serialize)]
pub struct Function {
    /// Which attribute it has.
    #[serde(skip)]
    pub kind: Kind,
    /// What the host asks for it by.
    pub name: &'static str,
    /// The path of its module.
    #[serde(skip)]
    pub module: &'static str,
    /// Its file, line and column.
    #[serde(skip)]
    pub place: (&'static str, u32, u32),
    /// Its doc comment.
    pub doc: &'static str,
    /// Its parameters.
    #[serde(rename = "arguments")]
    pub parameters: &'static [Parameter],
    /// Its result type, as written.
    pub returns: &'static str,
    /// Decodes the arguments, calls it and encodes the result.
    #[serde(skip)]
    pub run: fn(&mut Arguments<'_>, &mut Output) -> Result<(), Failure>,
}

/// The attribute on a function.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// `#[command]`
    Command,
    /// `#[init]`
    Init,
    /// `#[init(exclusive)]`, which counts as an `Init` too.
    ExclusiveInit,
    /// `#[health]`
    Health,
    /// `#[shutdown]`
    Shutdown,
    /// `#[subscribe]`. Its name is its topics, with spaces between.
    Subscriber,
    /// `#[subscribe]` with `all_versions`, which counts as a `Subscriber` too.
    AllVersionsSubscriber,
    /// `#[every]` or `#[cron]`
    Scheduled,
}

/// A function's parameter.
#[derive(Serialize)]
pub struct Parameter {
    /// Its name.
    pub name: &'static str,
    /// Its type, as written.
    #[serde(rename = "type")]
    pub ty: &'static str,
}

/// Adds an [`Item`] to the table.
#[doc(hidden)]
#[macro_export]
macro_rules! __item {
    ($item:expr) => {
        #[used]
        #[unsafe(link_section = "replug_items")]
        static __ITEM: $crate::__private::Item = $item;
    };
}

/// Adds a state to the table.
#[doc(hidden)]
#[macro_export]
macro_rules! __state {
    ($name:literal $state:ident $lifetime:ident) => {
        const _: () = {
            $crate::__item!($crate::__private::Item::State(
                $name,
                &$state,
                $crate::__private::Lifetime::$lifetime
            ));
        };
    };
}

/// Adds a [`Schedule`] to the table.
#[doc(hidden)]
#[macro_export]
macro_rules! __schedule {
    ($name:literal $kind:literal $when:literal $zone:literal $fleet:literal) => {
        const _: () = {
            $crate::__item!($crate::__private::Item::Schedule(
                &$crate::__private::Schedule {
                    name: $name,
                    kind: $kind,
                    when: $when,
                    zone: $zone,
                    fleet: $fleet,
                }
            ));
        };
    };
}

/// Adds a [`Function`] to the table. rustc compiles a method with the module of its type, so the
/// caller is a method: it sees the function's scope, and is optimised apart from its neighbours.
/// The method's name is [`crate::abi::CALLER`].
#[doc(hidden)]
#[macro_export]
macro_rules! __register {
    (
        $module:ident $kind:ident $how:ident $name:literal $function:ident $doc:literal $returns:literal
        $(([$index:expr] $(#[$cfg:meta])? $variable:ident $label:literal $shown:literal [$owned:ty] [$passed:expr]))*
    ) => {
        mod $module {
            pub(super) struct Caller;
        }
        impl $module::Caller {
            fn __replug_call(
                arguments: &mut $crate::__private::Arguments<'_>,
                output: &mut $crate::__private::Output,
            ) -> ::core::result::Result<(), $crate::__private::Failure> {
                $crate::__decode!(arguments $(([$index] $(#[$cfg])? $variable [$owned]))*);
                let value = $crate::__try!($crate::__outcome!($crate::__finish!($how $function($($(#[$cfg])? $passed),*))));
                $crate::__private::encode(value, output)
            }
        }
        const _: () = {
            $crate::__item!($crate::__private::Item::Function(&$crate::__private::Function {
                kind: $crate::__private::Kind::$kind,
                name: $name,
                module: ::core::module_path!(),
                place: (::core::file!(), ::core::line!(), ::core::column!()),
                doc: $doc,
                parameters: &[$($(#[$cfg])? $crate::__private::Parameter { name: $label, ty: $shown }),*],
                returns: $returns,
                run: $module::Caller::__replug_call,
            }));
        };
    };
}

/// Declares a variable for each parameter, with its value from the [`Arguments`].
#[doc(hidden)]
#[macro_export]
macro_rules! __decode {
    ($arguments:ident $(([$index:expr] $(#[$cfg:meta])? $variable:ident [$owned:ty]))*) => {
        $($(#[$cfg])? let mut $variable: ::core::option::Option<$owned> = ::core::option::Option::None;)*
        while let ::core::option::Option::Some(_index) = $crate::__try!($arguments.next_index()) {
            $($(#[$cfg])? if _index == $index {
                $crate::__try!($arguments.decode(&mut $variable));
            })*
        }
        $($(#[$cfg])? let $variable = $crate::__try!($arguments.or_absent($index, $variable));)*
    };
}

/// Turns what a function returned into a `Result` with a [`Failure`], whether it was a `Result` or not.
#[doc(hidden)]
#[macro_export]
macro_rules! __outcome {
    ($call:expr) => {{
        use $crate::__private::probes::*;
        let returned = $call;
        match (&returned).replug_kind().result(returned) {
            ::core::result::Result::Ok(value) => ::core::result::Result::Ok(value),
            ::core::result::Result::Err(error) => ::core::result::Result::Err(
                (&&&&&$crate::__private::Returned(error)).replug_failure(),
            ),
        }
    }};
}

/// Like `?`. A real `?` records its position in the file, which would make rustc recompile every
/// generated caller whenever the file's length changes.
#[doc(hidden)]
#[macro_export]
macro_rules! __try {
    ($result:expr) => {
        match $result {
            ::core::result::Result::Ok(value) => value,
            ::core::result::Result::Err(failure) => return ::core::result::Result::Err(failure),
        }
    };
}

/// Gives a call's result. Only the `async` form names tokio, so only its users need that.
#[doc(hidden)]
#[macro_export]
macro_rules! __finish {
    (plain $call:expr) => {
        $call
    };
    (async $call:expr) => {{
        let runtime = $crate::__runtime!();
        // In-process, a call can re-enter this plugin on a thread that is already in its runtime.
        ::tokio::task::block_in_place(|| runtime.block_on($call))
    }};
}

crate::__item!(Item::Nothing);

pub(crate) fn all() -> &'static [Item] {
    unsafe extern "Rust" {
        #[link_name = "__start_replug_items"]
        static START: [Item; 0];
        #[link_name = "__stop_replug_items"]
        static STOP: [Item; 0];
    }
    let (start, stop) = (&raw const START, &raw const STOP);
    let length = (stop.addr() - start.addr()) / size_of::<Item>();
    // SAFETY: the linker puts these two symbols around the section, which holds nothing but the
    // immutable `Item`s of `__item!`, back to back.
    unsafe { std::slice::from_raw_parts(std::hint::black_box(start).cast(), length) }
}

pub(crate) fn functions(kind: Kind) -> impl Iterator<Item = &'static Function> {
    let is_wanted = move |own| {
        own == kind
            || (own, kind) == (Kind::ExclusiveInit, Kind::Init)
            || (own, kind) == (Kind::AllVersionsSubscriber, Kind::Subscriber)
    };
    all().iter().filter_map(move |item| match item {
        Item::Function(function) if is_wanted(function.kind) => Some(*function),
        _ => None,
    })
}

/// In the order of the source. That of the table is the linker's, which differs between builds.
pub(crate) fn subscribers() -> Vec<&'static Function> {
    let mut sorted: Vec<&Function> = Vec::new();
    for next in functions(Kind::Subscriber) {
        sorted.insert(
            sorted.partition_point(|other| other.place <= next.place),
            next,
        );
    }
    sorted
}

pub(crate) fn states() -> impl Iterator<Item = (&'static str, &'static dyn Carried)> {
    all().iter().filter_map(|item| match item {
        Item::State(name, state, _) => Some((*name, *state)),
        _ => None,
    })
}

pub(crate) fn durable_states() -> impl Iterator<Item = &'static str> {
    all().iter().filter_map(|item| match item {
        Item::State(name, _, Lifetime::Durable) => Some(*name),
        _ => None,
    })
}
