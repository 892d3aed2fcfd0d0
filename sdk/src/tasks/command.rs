//! Runs an `async` command as a task, if its future is `Send`.
//!
//! One that is not, as when it holds a state's lock across an `await`, keeps a thread of the host's
//! to itself. Autoref specialisation tells the two apart, as in `outcome`.

use super::Work;
use super::task::Task;
use crate::abi::Status;
use crate::item::{self, Function, Item, Kind};
use crate::outcome::Failure;
use crate::runtime::Spawn;
use std::pin::Pin;
use std::task::{Context, Poll};

/// A command's future, which may not be `Send`.
pub type LocalWork = Pin<Box<dyn Future<Output = Result<Vec<u8>, Failure>>>>;

/// How to run one `async` command as a task.
pub struct AsyncCommand {
    /// The command's.
    pub name: &'static str,
    /// Whether the futures that `make` gives are `Send`. Only `__async_command!` may vouch for that.
    pub is_send: fn() -> bool,
    /// Takes the command and its arguments.
    pub make: fn(&'static Function, Vec<u8>) -> LocalWork,
    /// Starts a task on the plugin's runtime.
    pub spawn: Spawn,
}

/// The commands that can be run as tasks.
pub(crate) fn all() -> impl Iterator<Item = &'static AsyncCommand> {
    item::all().iter().filter_map(|item| match item {
        Item::AsyncCommand(command) if (command.is_send)() => Some(*command),
        _ => None,
    })
}

pub(super) fn begin(task: Task, name: &[u8], json: &[u8]) -> Result<(Work, Spawn), Failure> {
    let command = all().find(|command| command.name.as_bytes() == name);
    let function = item::functions(Kind::Command).find(|function| function.name.as_bytes() == name);
    let Some((command, function)) = command.zip(function) else {
        return Err(Failure::new(Status::UNKNOWN, "no such command"));
    };
    let run = FoundSend((command.make)(function, json.to_vec()));
    let work = async move {
        let result = run.await?;
        if task.fits(result.len()) {
            return Ok(result);
        }
        let length = u32::try_from(result.len()).unwrap_or(u32::MAX);
        task.send_head(&length.to_le_bytes());
        task.send(&result).await.map(|()| Vec::new())
    };
    Ok((Box::pin(work), command.spawn))
}

struct FoundSend(LocalWork);

// SAFETY: it is made only of a command whose `is_send` is true. There the compiler has found that
// every type in the future is `Send`, and has left only lifetimes unchecked. The future borrows
// nothing from outside itself, so those cannot tie it to a thread.
unsafe impl Send for FoundSend {}

impl Future for FoundSend {
    type Output = Result<Vec<u8>, Failure>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        self.0.as_mut().poll(context)
    }
}

/// Holds an `async` function. Probe it as `(&&SendProbe(function)).replug_is_send()`.
pub struct SendProbe<F>(pub F);

/// The probe's answer, as a type.
pub struct Found<const IS_SEND: bool>;

/// The answer that `probe` would give. It is not run.
pub fn found<const IS_SEND: bool>(_probe: impl FnOnce() -> Found<IS_SEND>) -> bool {
    IS_SEND
}

#[allow(missing_docs, reason = "`SendProbe` explains them")]
pub mod send_probes {
    use super::{Found, Function, SendProbe};

    pub trait ReplugSend {
        fn replug_is_send(&self) -> Found<true> {
            Found
        }
    }
    impl<F: Fn(&'static Function, Vec<u8>) -> T, T: Send> ReplugSend for &SendProbe<F> {}

    pub trait ReplugNotSend {
        fn replug_is_send(&self) -> Found<false> {
            Found
        }
    }
    impl<F> ReplugNotSend for SendProbe<F> {}
}

/// Adds an [`AsyncCommand`] to the table. It takes what `__register!` does.
#[doc(hidden)]
#[macro_export]
macro_rules! __async_command {
    (
        $module:ident $kind:ident $how:ident $name:literal $function:ident $doc:literal $returns:literal
        $(([$index:expr] $(#[$cfg:meta])? $variable:ident $label:literal $shown:literal [$owned:ty] [$passed:expr]))*
    ) => {
        impl $module::Caller {
            async fn __replug_task(
                function: &'static $crate::__private::Function,
                json: ::std::vec::Vec<u8>,
            ) -> ::core::result::Result<::std::vec::Vec<u8>, $crate::__private::Failure> {
                let mut arguments = $crate::__private::Arguments::new(function, &json);
                $crate::__decode!(arguments $(([$index] $(#[$cfg])? $variable [$owned]))*);
                ::core::mem::drop(json);
                let returned = $function($($(#[$cfg])? $passed),*).await;
                $crate::__private::to_json($crate::__try!($crate::__outcome!(returned)))
            }

            // rustc fails to prove some futures `Send` for their lifetimes alone, and that would be an
            // error in code that compiles as a blocking call. It checks no lifetimes in unreachable code.
            #[allow(unreachable_code)]
            fn __replug_is_send() -> bool {
                use $crate::__private::send_probes::*;
                $crate::__private::found(|| {
                    ::core::unreachable!();
                    (&&$crate::__private::SendProbe(Self::__replug_task)).replug_is_send()
                })
            }
        }
        const _: () = {
            $crate::__item!($crate::__private::Item::AsyncCommand(&$crate::__private::AsyncCommand {
                name: $name,
                is_send: $module::Caller::__replug_is_send,
                make: |function, json| ::std::boxed::Box::pin($module::Caller::__replug_task(function, json)),
                spawn: |task| ::core::mem::drop($crate::__runtime!().spawn(task)),
            }));
        };
    };
}
