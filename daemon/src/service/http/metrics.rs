//! `/metrics`, in Prometheus's text format.

use super::Shared;
use crate::metrics::Histogram;
use crate::{Plugin, Status};
use axum::extract::State;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use std::fmt::{Display, Write};
use std::sync::atomic::Ordering::Relaxed;

#[derive(Default)]
struct Page(String);

impl Page {
    /// Each sample is what follows the family's name, and its value.
    fn family<V: Display>(
        &mut self,
        name: &str,
        kind: &str,
        help: &str,
        samples: impl IntoIterator<Item = (String, V)>,
    ) {
        let _ = writeln!(self.0, "# HELP replug_{name} {help}\n# TYPE replug_{name} {kind}");
        for (labels, value) in samples {
            let _ = writeln!(self.0, "replug_{name}{labels} {value}");
        }
    }
}

fn label(name: &str, value: impl Display) -> String {
    let value = value.to_string().replace('\\', r"\\").replace('"', r#"\""#).replace('\n', r"\n");
    format!("{{{name}=\"{value}\"}}")
}

pub(super) async fn page(State(api): Shared) -> impl IntoResponse {
    let (board, plugins, mut page) = (&api.replug.board, api.replug.plugins(), Page::default());
    let metrics = &board.metrics;
    let builds = [
        ("compiled", &metrics.builds_compiled),
        ("cached", &metrics.builds_cached),
        ("failed", &metrics.builds_failed),
    ];
    let builds = builds.map(|(result, count)| (label("result", result), count.load(Relaxed)));
    page.family("builds_total", "counter", "Builds that came to an end.", builds);

    let compiling = [(String::new(), metrics.compile_micros.load(Relaxed) as f64 / 1e6)];
    page.family(
        "compile_seconds_total",
        "counter",
        "Time that cargo and rustc ran in builds that succeeded.",
        compiling,
    );

    let Histogram { counts, seconds } = metrics.reloads.lock().clone();
    let buckets = Histogram::BOUNDS.iter().zip(counts).map(|(bound, count)| {
        (format!("_bucket{}", label("le", bound.to_string().replace("inf", "+Inf"))), count as f64)
    });
    let totals = [("_sum".into(), seconds), ("_count".into(), counts[counts.len() - 1] as f64)];
    page.family(
        "reload_seconds",
        "histogram",
        "From noticing a source to serving it.",
        buckets.chain(totals),
    );

    let statuses =
        [Status::Building, Status::Ready, Status::Failed, Status::Skipped].map(|status| {
            (
                label("status", status),
                plugins.iter().filter(|plugin| plugin.info.status == status).count(),
            )
        });
    page.family("plugins", "gauge", "Plugins by the status of their newest source.", statuses);

    let mut each = |name, kind, help, value: fn(&Plugin) -> u64| {
        page.family(
            name,
            kind,
            help,
            plugins.iter().map(|plugin| (label("plugin", plugin.name()), value(plugin))),
        );
    };
    each("serving", "gauge", "Whether a version answers calls.", |p| {
        p.info.serving.is_some().into()
    });
    each("generation", "gauge", "Versions that have served.", |p| p.info.generation);
    each("calls_total", "counter", "Calls.", |p| p.slot.stats.calls.total());
    each("call_errors_total", "counter", "Calls that failed.", |p| {
        p.slot.stats.errors.load(Relaxed)
    });
    each(
        "missed_events_total",
        "counter",
        "Events dropped for a subscriber that was too far behind.",
        |p| p.slot.stats.missed_events.load(Relaxed),
    );
    each("crashes_total", "counter", "Workers that died or hung.", |p| {
        p.slot.stats.crashes.load(Relaxed)
    });

    let sources = board
        .sources()
        .into_iter()
        .map(|source| (label("source", source.id), u8::from(source.error.is_none())));
    page.family("source_up", "gauge", "Whether a source can be read.", sources);
    let lingering = [(String::new(), crate::runner::lingering(None))];
    page.family(
        "lingering_libraries",
        "gauge",
        "Old in-process versions that are still mapped.",
        lingering,
    );
    ([(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], page.0)
}
