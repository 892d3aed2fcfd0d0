//! Everything that goes to stderr while builds run: log lines, progress and cargo's diagnostics.

use crate::Name;
use crate::supervisor::Observer;
use indicatif::{MultiProgress, ProgressBar, ProgressStyle};
use parking_lot::Mutex;
use std::collections::HashMap;
use std::io::{self, IsTerminal, Write};
use std::time::{Duration, Instant};

/// A build that ends sooner than this shows no progress.
const QUICK: Duration = Duration::from_millis(700);
/// Without a terminal, a long build logs what it is doing this often.
const LOG_EVERY: Duration = Duration::from_secs(3);
const MOST_SPINNERS: usize = 8;

pub struct Terminal {
    /// Absent unless a person is watching.
    spinners: Option<MultiProgress>,
    builds: Mutex<HashMap<Name, Build>>,
}

struct Build {
    began: Instant,
    logged: Instant,
    spinner: Option<ProgressBar>,
}

impl Terminal {
    pub fn new() -> Self {
        Self {
            spinners: io::stderr().is_terminal().then(MultiProgress::new),
            builds: Mutex::default(),
        }
    }

    pub fn has_colour() -> bool {
        anstream::AutoStream::choice(&io::stderr()) != anstream::ColorChoice::Never
    }

    /// A writer to stderr that keeps clear of the spinners.
    pub fn writer(&self) -> Writer {
        Writer(self.spinners.clone())
    }

    /// Prints text that may have colours, without them where they are not wanted.
    pub fn print(&self, text: &str) {
        // Nobody can be told that stderr is closed.
        let _ = self.writer().clear_of_spinners(|| writeln!(anstream::stderr(), "{text}"));
    }
}

impl Observer for Terminal {
    fn progress(&self, plugin: &Name, doing: Option<&str>) {
        let mut builds = self.builds.lock();
        let Some(doing) = doing.map(crate::text::one_line) else {
            let spinner = builds.remove(plugin).and_then(|build| build.spinner);
            return spinner.iter().for_each(ProgressBar::finish_and_clear);
        };
        let has_room = builds.values().filter(|b| b.spinner.is_some()).count() < MOST_SPINNERS;
        let now = Instant::now();
        let build = builds.entry(plugin.clone()).or_insert(Build {
            began: now,
            logged: now,
            spinner: None,
        });
        match (&self.spinners, &build.spinner) {
            (_, Some(spinner)) => spinner.set_message(format!("{plugin}: {doing}")),
            // A build that starts by waiting is a long one.
            (Some(all), None)
                if has_room && (now > build.began + QUICK || doing.starts_with("Waiting")) =>
            {
                let style =
                    ProgressStyle::with_template("{spinner:.green} {elapsed:>3} {wide_msg}");
                let spinner = all.add(ProgressBar::new_spinner().with_elapsed(now - build.began));
                spinner.set_style(style.expect("the template is valid"));
                spinner.set_message(format!("{plugin}: {doing}"));
                spinner.enable_steady_tick(Duration::from_millis(120));
                build.spinner = Some(spinner);
            }
            (None, None) if now > build.logged + LOG_EVERY => {
                build.logged = now;
                tracing::info!("{plugin} is building: {doing}");
            }
            _ => {}
        }
    }

    fn diagnostics(&self, _: &Name, rendered: &str) -> bool {
        let is_watched = self.spinners.is_some();
        if is_watched {
            self.print(rendered);
        }
        is_watched
    }
}

pub struct Writer(Option<MultiProgress>);

impl Writer {
    fn clear_of_spinners<T>(&self, write: impl FnOnce() -> T) -> T {
        match &self.0 {
            Some(spinners) => spinners.suspend(write),
            None => write(),
        }
    }
}

impl Write for Writer {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.clear_of_spinners(|| io::stderr().write_all(bytes)).map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
