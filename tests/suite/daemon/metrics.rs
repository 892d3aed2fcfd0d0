//! What an operator follows a call by: its metrics, the alerts on them, and its request id.

use replug_tests::*;

const TRACE: &str = "0af7651916cd43dd8448eb211c80319c";

const SHOP: &str = r#"
use replug_sdk::ClientError;
#[command] fn get(status: u16) -> Result<()> {
    log::info!("inner");
    match status {
        404 => Err(ClientError::not_found("no such tea"))?,
        409 => Err(ClientError::conflict("sold already"))?,
        422 => Err(ClientError::unprocessable("too many"))?,
        500 => Err("broken")?,
        _ => Ok(()),
    }
}
#[route("GET /items/{id}")] fn item() {}
"#;

in_both_modes! {
    fn calls_are_timed_and_errors_counted_under_bounded_labels(mode) {
        let project = Project::with("shop.rs", plugin(SHOP));
        let (daemon, web) = crate::web::web_routes::start(&project, &["--isolation", mode]);
        let codes = [(404, "not_found"), (409, "conflict"), (422, "unprocessable"), (500, "plugin_error")];
        for (status, code) in codes {
            daemon.call("shop", "get", status).error(status, code);
        }
        daemon.reload("shop");
        daemon.call("shop", "get", 200).ok();
        for (_, code) in codes {
            let errors = format!(r#"command_errors_total{{plugin="shop",command="get",code="{code}"}}"#);
            assert_eq!(daemon.metric(&errors), 1.0);
        }
        assert_eq!(daemon.metric(r#"call_duration_seconds_count{plugin="shop",command="get"}"#), 5.0);

        let wander = |range: std::ops::Range<u32>| {
            for number in range {
                daemon.call("shop", &format!("c{number}"), "");
                daemon.call(&format!("p{number}"), "get", "");
                web.get(&format!("/shop/items/{number}"));
                web.get(&format!("/shop/{number}"));
            }
            daemon.get("/metrics").text
        };
        let (few, many) = (wander(0..1), wander(1..50));
        assert_eq!(few.lines().count(), many.lines().count());
        assert_contains(&many, r#"_count{plugin="shop",command="GET /items/{id}"} 50"#);
        project.write("page", &many);
        project.shell(&format!("{:?} check metrics < page", tool("promtool")));

        let rules = std::fs::read_to_string(repository().join("deploy/prometheus/alerts.yml")).unwrap();
        let words = rules.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
        for series in words.filter(|word| word.starts_with("replug_")) {
            assert_contains(&many, &format!("\n{series}"));
        }
    }

    fn a_request_id_follows_a_call_into_the_log_of_each_plugin(mode) {
        let project = Project::with("shop.rs", declaring("provides = ['shop']", SHOP));
        let front = r#"
            #[command] fn get() -> Result<()> { log::info!("outer"); host::call("shop", "get", [200]) }
            #[route("/")] fn page() -> Result<()> { get() }"#;
        project.save("front.rs", declaring("requires = ['shop']", front));
        let (daemon, web) = crate::web::web_routes::start(&project, &["--isolation", mode]);
        let parent = format!("00-{TRACE}-b7ad6b7169203331-01");
        let responses = [
            daemon.open("POST", "/v1/plugins/front/commands/get", b""),
            web.with_header("traceparent", "forged\" text").open("GET", "/front", b""),
            web.with_header("traceparent", &parent).open("GET", "/front", b""),
        ];
        let ids = responses.map(|response| response.unwrap().headers()["x-request-id"].to_str().unwrap().to_owned());
        assert!(ids[0] != ids[1] && ids[2] == TRACE);
        for (name, word) in [("front", "outer"), ("shop", "inner")] {
            for id in &ids {
                wait_until("its line", || daemon.log().lines().any(|line| line.contains(id) && line.contains(word)));
                assert_contains(daemon.cli(&["show", name, "--log"]).ok(), &format!("{word} (request {id})"));
            }
        }
    }
}

#[test]
fn the_alert_rules_pass_promtool() {
    for arguments in [
        ["check", "rules", "deploy/prometheus/alerts.yml"],
        ["test", "rules", "tests/suite/alerts.yml"],
    ] {
        let mut promtool = std::process::Command::new(tool("promtool"));
        run(promtool.args(arguments).current_dir(repository())).ok();
    }
}
