//! One command on many plugins.

use crate::embedding::library::builder;
use replug::Selection;
use replug_tests::*;
use serde_json::json;

fn project() -> Project {
    let scan = |body: &str| format!("#[command] fn scan(x: i64) -> Result<i64> {{ {body} }}");
    let project = Project::with(
        "web-a.rs",
        declaring("tags = ['fast', 'web']", &scan("Ok(x + 1)")),
    );
    project.save(
        "web-b.rs",
        declaring("tags = ['web']", &scan("Err(format!(\"no {x}\").into())")),
    );
    project.save("db.rs", declaring("tags = ['fast']", &scan("Ok(x + 2)")));
    project.save("other.rs", answering(1));
    project
}

in_both_modes! {
    fn each_selected_plugin_gives_a_result_or_an_error(mode) {
        let project = project();
        let daemon = project.start_in(mode);
        let all = daemon.cli(&["call", "--all", "scan", "[1]"]);
        assert_eq!(all.stdout, "db     3\nweb-a  2\nweb-b  error: no 1\n");
        all.fails(1);
        assert_eq!(daemon.cli(&["call", "--all", "--tag", "fast", "scan", "1"]).ok(), "db     3\nweb-a  2");
        let chosen = daemon.cli(&["call", "--all", "scan", "1", "--tag", "fast", "--name", "web-*", "--json"]).json();
        assert_eq!(chosen, json!({ "responses": [{ "plugin": "web-a", "result": 2 }] }));
        assert_contains(daemon.cli(&["call", "--all", "nothing"]).fails(1), "no selected plugin");
        assert_eq!(daemon.post("/v1/commands/scan?name=web-b", 1).ok()["responses"][0]["error"]["code"], "plugin_error");
        daemon.post("/v1/commands/scan?tags=fast", 1).error(400, "bad_request");
    }
}

#[test]
fn the_library_calls_no_more_at_once_than_it_is_told() {
    use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
    static BEGUN: AtomicUsize = AtomicUsize::new(0);
    static ENDED: AtomicUsize = AtomicUsize::new(0);
    let project = project();
    let counting = builder(&project)
        .watch(project.path("plugins"))
        .intercept(|call, next| {
            assert!(
                BEGUN.fetch_add(1, SeqCst) < ENDED.load(SeqCst) + 2,
                "three at once"
            );
            wait_until("two at once", || BEGUN.load(SeqCst) >= 2);
            let result = next(call.arguments);
            ENDED.fetch_add(1, SeqCst);
            result
        });
    let replug = counting.start().unwrap();
    replug.ready().unwrap();
    let responses = replug
        .call_all(&Selection::default().parallel(2), "scan", [1])
        .unwrap();
    let outcomes = responses
        .into_iter()
        .map(|response| response.result.map_err(|error| error.message));
    assert_eq!(
        Vec::from_iter(outcomes),
        [Ok(json!(3)), Ok(json!(2)), Err("no 1".into())]
    );
}
