//! The JSON Schemas of a command's types, for a plugin that depends on schemars.
//!
//! A type has one only if it implements `JsonSchema`, which autoref specialisation finds out, as in
//! `outcome`. The host works out those of standard types itself, from how they are written.

use serde::Serialize;
use std::marker::PhantomData;

/// A command's schemas as JSON: one for each parameter, and then its result's.
pub type Schemas = Vec<Option<String>>;

/// Stands for a type. Probe it as `(&probe).replug_schema()`.
pub struct Probe<T>(pub PhantomData<T>);

impl<T> Probe<T> {
    /// Makes `T` the type of this result's value.
    pub fn of_result<E>(&self, _: Result<T, E>) {}
}

/// What a type without a schema falls back on.
pub trait NoSchema {
    /// Always `None`.
    fn replug_schema(&self) -> Option<String> {
        None
    }
}

impl<T> NoSchema for &Probe<T> {}

/// A value for code that is only checked, and never runs.
pub fn never<T>() -> T {
    unreachable!()
}

/// A schema as JSON.
pub fn schema_json(schema: impl Serialize) -> Option<String> {
    serde_json::to_string(&schema).ok()
}

/// Adds a command's schemas to the table. It takes what `__register!` does.
#[doc(hidden)]
#[macro_export]
macro_rules! __schemas {
    (
        $module:ident $kind:ident $how:ident $name:literal $function:ident $doc:literal $returns:literal
        $(([$index:expr] $(#[$cfg:meta])? $variable:ident $label:literal $shown:literal [$owned:ty] [$passed:expr]))*
    ) => {
        impl $module::Caller {
            #[allow(unreachable_code, unused_imports, clippy::all)]
            fn __replug_schemas() -> $crate::__private::Schemas {
                use ::core::marker::PhantomData as __Phantom;
                use $crate::__private::{NoSchema as _, Probe as __Probe};
                trait __HasSchema {
                    fn replug_schema(&self) -> ::core::option::Option<::std::string::String>;
                }
                impl<T: ::schemars::JsonSchema> __HasSchema for __Probe<T> {
                    fn replug_schema(&self) -> ::core::option::Option<::std::string::String> {
                        $crate::__private::schema_json(::schemars::schema_for!(T))
                    }
                }
                // They are declared out here, as the result may borrow from them.
                $($(#[$cfg])? let $variable: $owned;)*
                let result = __Probe(__Phantom);
                if false {
                    $($(#[$cfg])? { $variable = $crate::__private::never(); })*
                    result.of_result($crate::__outcome!($crate::__finish!($how $function($($(#[$cfg])? $passed),*))));
                }
                ::std::vec![$($(#[$cfg])? (&__Probe::<$owned>(__Phantom)).replug_schema(),)* (&result).replug_schema()]
            }
        }
        const _: () = {
            $crate::__item!($crate::__private::Item::Schemas($name, $module::Caller::__replug_schemas));
        };
    };
}
