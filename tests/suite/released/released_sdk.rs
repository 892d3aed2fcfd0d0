//! Plugins that use the whole SDK of each release still build, and do what they did.
//!
//! This file and `tests/released/plugins` are frozen: add to them at a release, never change them.
//! If a test here fails, so does someone's plugin, and the fault is in replug.

use replug_tests::*;
use serde_json::json;

/// A daemon that serves these entries of `tests/released/plugins`.
fn serve(mode: &str, entries: &[&str]) -> (Project, Daemon) {
    let project = Project::new();
    for entry in entries {
        let from = repository().join("tests/released/plugins").join(entry);
        if from.is_dir() {
            copy_tree(&from, &project.path("plugins").join(entry));
        } else {
            project.save(entry, std::fs::read(from).unwrap());
        }
    }
    let daemon = project.start(&["--isolation", mode, "--data-dir", "data"]);
    for plugin in daemon.get("/v1/plugins").ok()["plugins"]
        .as_array()
        .unwrap()
    {
        assert_eq!(plugin["status"], "ready", "{plugin}");
    }
    (project, daemon)
}

const SHOP: &[&str] = &["shop.rs", "stock.rs"];

in_both_modes! {
    fn commands_take_arguments_and_give_results_or_errors(mode) {
        let (_project, daemon) = serve(mode, &["commands.rs"]);
        let call = |command, arguments| daemon.call("commands", command, arguments);
        for (command, message) in [
            ("with_message", "why"),
            ("with_cause", "outer: an error occurred when formatting an argument"),
        ] {
            assert_eq!(call(command, "").error(500, "plugin_error"), message);
        }
        assert_eq!(call("longer", r#"["bc","a"]"#).error(500, "plugin_error"), "bc");
        assert_contains(call("parse", r#""x""#).error(500, "plugin_error"), "invalid digit");
        assert_contains(call("panics", "").error(500, "panic"), "oops");
        call("parse", "").error(400, "bad_arguments");

        for (command, arguments, result) in [
            ("parse", r#"{"base":16,"text":"ff"}"#, json!(255)),
            ("parse", r#"["ff",16]"#, json!(255)),
            ("parse", r#"["10"]"#, json!(10)),
            ("parse", r#""10""#, json!(10)),
            ("borrowed", r#"[[1],"a","b"]"#, json!(r#"[1] Some("a") "b" None"#)),
            ("match", r#"{"parts":["a"],"type":"b","unused":1}"#, json!("a+b")),
            ("longer", r#"["a","bc"]"#, json!("bc")),
            ("wrap", "[[1]]", json!({ "wrapped": [1] })),
            ("nothing", "", json!(null)),
            ("direct", "", json!(3)),
            ("overflow", "255", json!(0)),
            ("swap", r#"[{"x":1,"y":2}]"#, json!({ "x": 2, "y": 1 })),
            ("from_macro", r#""a""#, json!("a")),
            ("types", "", json!(["made", 1, "read", 2])),
        ] {
            assert_eq!(call(command, arguments).ok(), result, "{command} {arguments}");
        }

        let plugin = daemon.plugin("commands");
        let commands = plugin["commands"].as_array().unwrap();
        let parse = commands.iter().find(|command| command["name"] == "parse").unwrap();
        assert_eq!(parse["doc"], "Parses a number.\n\nThe base is 10 unless one is given.");
        assert_eq!(parse["arguments"][1]["name"], "base");
        assert_eq!(parse["arguments"][1]["type"], "Option<u32>");
        assert_eq!(parse["returns"], "Result<i64>");
    }

    fn hooks_run_and_state_and_files_outlive_a_reload(mode) {
        let (_project, daemon) = serve(mode, SHOP);
        daemon.await_log("the shop opens");
        daemon.call("shop", "order", json!("tea")).ok();
        assert_eq!(daemon.call("shop", "visits", "").ok(), 1);

        assert_eq!(daemon.reload("shop")["status"], "ready");
        daemon.await_log("the shop closes");
        daemon.await_log("shop was updated");
        let ledger = json!({ "starts": 2, "orders": ["tea"] });
        assert_eq!(daemon.call("shop", "ledger", "").ok(), ledger);
        assert_eq!(daemon.call("shop", "visits", "").ok(), 2);

        // An error from `#[init]` rejects the new version, and the old one goes on.
        daemon.call("shop", "close", "").ok();
        assert_contains(&daemon.reload("shop")["error"], "the shop is closed");
        assert_eq!(daemon.call("shop", "ledger", "").ok(), ledger);
        assert_contains(daemon.stop(), "the stock is counted");
    }

    fn plugins_call_publish_collect_and_subscribe(mode) {
        let (_project, daemon) = serve(mode, SHOP);
        assert_eq!(daemon.call("shop", "calls", "").ok(), json!([2, -2, [], true]));

        daemon.call("shop", "order", json!("tea")).ok();
        daemon.post("/v1/topics/refunds.paid.late", json!("milk")).ok();
        daemon.await_answer("stock", json!(["orders.placed tea", "refunds.paid.late milk"]));

        assert_eq!(daemon.call("shop", "quote", json!("tea")).ok(), json!([["stock", { "Ok": 3 }]]));
        assert_eq!(daemon.call("shop", "quote", 1).ok(), json!([["stock", { "Err": "name an item" }]]));
        for topic in ["/v1/topics/ping", "/v1/topics/pong"] {
            assert_eq!(daemon.post(topic, "").ok()["responses"][0]["result"], true);
        }
    }

    fn metadata_and_settings_are_read(mode) {
        let (_project, daemon) = serve(mode, SHOP);
        let shop = daemon.plugin("shop");
        for (pointer, value) in [
            ("/version", "1.2.3"),
            ("/description", "Sells tea"),
            ("/authors/0", "Ada"),
            ("/title", "Shop"),
            ("/icon", "🍵"),
            ("/tags/0", "retail"),
            ("/requires/0", "store"),
            ("/pages/0/title", "Front"),
            ("/menus/1/command", "order"),
            ("/shortcuts/0/key", "Alt+T"),
        ] {
            assert_eq!(shop.pointer(pointer), Some(&json!(value)), "{pointer} of {shop}");
        }

        let mut settings = json!({
            "greeting": "Hello", "rate": 0.5, "open": true, "teas": ["green"], "db": { "port": 5432 },
        });
        assert_eq!(daemon.call("shop", "settings", "").ok(), settings);
        let path = "/v1/plugins/shop/settings";
        for refused in [json!({ "size": "huge" }), json!({ "db": { "port": 0 } }), json!({ "db": { "port": 65536 } })] {
            assert_eq!(daemon.put(path, refused).status, 400);
        }
        let shown = daemon.put(path, json!({ "size": "small", "db": { "password": "secret" } })).ok();
        assert_eq!(shown["db"]["password"], json!({ "set": true }));
        settings["size"] = json!("small");
        settings["db"]["password"] = json!("secret");
        assert_eq!(daemon.call("shop", "settings", "").ok(), settings);
    }

    fn every_attribute_takes_an_async_function(mode) {
        let (_project, daemon) = serve(mode, &["tasks.rs"]);
        assert_eq!(daemon.call("tasks", "add", 2).ok(), 42);
        assert_eq!(daemon.post("/v1/topics/tasks.add", 3).ok()["responses"][0]["result"], 43);
        assert_contains(daemon.stop(), "the tasks end");
    }

    fn a_crate_builds_with_the_commands_of_its_dependency(mode) {
        let (_project, daemon) = serve(mode, &["crated", "_shared"]);
        assert_eq!(daemon.call("crated", "double", "").ok(), 14);
        assert_eq!(daemon.call("crated", "seven", "").ok(), 7);
    }
}

// What replug 0.1.1 added.
in_both_modes! {
    fn durable_state_health_schedules_and_client_errors(mode) {
        let (project, daemon) = serve(mode, &["site.rs"]);
        daemon.await_answer("site", true);
        let site = daemon.plugin("site");
        assert_eq!(site["health"], "ok");
        assert_eq!(site["schedules"].as_array().unwrap().len(), 3);
        for (status, code) in [(404, "not_found"), (409, "conflict"), (422, "unprocessable")] {
            assert_eq!(daemon.call("site", "refuse", status).error(status, code), "why");
        }
        assert_eq!(daemon.reload("site")["status"], "ready");
        daemon.stop();
        let daemon = project.start(&["--isolation", mode, "--data-dir", "data"]);
        assert_eq!(daemon.call("site", "starts", "").ok(), 3);
    }

    fn routes_and_a_router_answer(mode) {
        let (project, daemon) = serve(mode, &["site.rs", "app.rs"]);
        daemon.stop();
        let daemon = project.start(&["--isolation", mode, "--web", "127.0.0.1:0"]);
        let web = daemon.web().with_header("x-shop", "tea");
        let echoed = web.post("/site/echo/7/a/b?q=x%20y", "A");
        let fields = json!(["POST", "/echo/7/a/b", "q=x%20y", [["id", "7"], ["rest", "a/b"]], false, [65], true]);
        assert_eq!((echoed.status, echoed.json()), (201, json!([["7", "tea", "x y"], fields])));
        assert_eq!(web.get("/site/text").text, "text");
        assert_eq!(web.put("/site/nothing", "").status, 204);
        assert_eq!(web.get("/app/you").text, r#"you 127.0.0.1 "/app""#);
    }
}

#[test]
fn unit_tests_with_a_test_host_pass() {
    let site = std::fs::read(repository().join("tests/released/plugins/site.rs")).unwrap();
    let project = Project::with("site.rs", site);
    assert_contains(project.replug(&["test", "plugins"]).ok(), "2 passed");
}
