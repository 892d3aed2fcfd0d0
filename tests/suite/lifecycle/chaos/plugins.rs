//! The plugins that the chaos test runs, in their good and bad versions.

use replug_tests::declaring;

/// `front` is required, and relays calls to `back`, which provides `store`. `solo` is exclusive.
pub const NAMES: [&str; 3] = ["front", "back", "solo"];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Version {
    /// It answers with this number.
    Good(u8),
    CompileError,
    InitError,
    InitCrash,
    InitHang,
    Unhealthy,
    /// Its durable state has another type.
    Misfit,
}

impl Version {
    /// There are only so many of these, so nearly every save is served from the cache.
    pub fn source(self, name: &str) -> String {
        let number = match self {
            Self::Good(number) => number,
            _ => u8::MAX,
        };
        let flaw = match self {
            Self::CompileError => "mistake",
            Self::InitError => r#"Err("no good")?"#,
            Self::InitCrash => "std::process::abort()",
            Self::InitHang => "hang()",
            _ => "",
        };
        let (total, add) = match self {
            Self::Misfit => ("String", ".push('x')"),
            _ => ("u64", ".add_assign(1)"),
        };
        let is_sick = self == Self::Unhealthy;
        let (attribute, lock) = match name {
            "solo" => (
                "init(exclusive)",
                r#"let file = File::create("lock")?; file.try_lock()?; *LOCK.lock().unwrap() = Some(file)"#,
            ),
            _ => ("init", ""),
        };
        let provides = if name == "back" {
            "provides = ['store']"
        } else {
            ""
        };
        let items = format!(
            r#"use std::{{fs::File, ops::AddAssign, path::Path, sync::Mutex}};
            #[state] static HITS: State<u64> = State::new();
            #[state] static EVENTS: State<u64> = State::new();
            #[state(durable)] static TOTAL: State<{total}> = State::new();
            static LOCK: Mutex<Option<File>> = Mutex::new(None);

            #[{attribute}] fn start() -> Result<()> {{
                if Path::new("{name}.no-database").exists() {{ Err("no database")? }}
                {flaw};
                {lock};
                Ok(())
            }}
            #[health] fn works() -> bool {{ !{is_sick} && !Path::new("{name}.sick").exists() }}
            #[shutdown] fn stop() {{ LOCK.lock().unwrap().take(); }}
            #[subscribe("tick.{name}")] fn ticked(_: Event) {{ *EVENTS.lock() += 1 }}

            #[command] fn hit() {{ *HITS.lock() += 1; TOTAL.lock(){add} }}
            #[command] fn get() -> Value {{ json!([{number}, *HITS.lock(), *EVENTS.lock(), *TOTAL.lock()]) }}
            #[command] fn relay(command: &str) -> Option<String> {{ host::call::<()>("store", command, ()).err().map(|error| error.to_string()) }}
            #[command] fn pid() -> u32 {{ std::process::id() }}
            #[command] fn die() {{ std::process::abort() }}
            #[command] fn hang_with_lock() {{ let _held = TOTAL.lock(); hang() }}
            #[command] fn hang() {{ loop {{ std::thread::park() }} }}"#
        );
        declaring(provides, &items)
    }
}
