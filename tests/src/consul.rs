//! A real Consul agent on loopback.

use crate::{Daemon, Http, Project, Ran, run, wait_until};
use serde_json::{Value, json};
use std::fs::File;
use std::net::TcpListener;
use std::path::PathBuf;
use std::process::{Child, Command};
use std::sync::atomic::{AtomicU16, Ordering};

fn consul_program() -> PathBuf {
    let unpacked = crate::project::build_folder().with_file_name("consul/usr/bin/consul");
    let named = std::env::var_os("CONSUL_BIN").map(PathBuf::from);
    named
        .or(unpacked.exists().then_some(unpacked))
        .unwrap_or("consul".into())
}

/// Below the range that the kernel hands out, so a port stays free while its agent restarts.
pub fn free_port() -> u16 {
    static NEXT: AtomicU16 = AtomicU16::new(0);
    let first = 20_000 + (std::process::id() % 20) as u16 * 500;
    let mut ports = std::iter::repeat_with(|| first + NEXT.fetch_add(1, Ordering::Relaxed));
    ports
        .find(|port| TcpListener::bind(("127.0.0.1", *port)).is_ok())
        .unwrap()
}

pub struct Agent {
    child: Option<Child>,
    /// Holds its configuration, data and log.
    pub home: Project,
    pub config: Value,
    /// With the management token.
    pub http: Http,
}

impl Agent {
    pub const MANAGEMENT_TOKEN: &str = "11111111-2222-3333-4444-555555555555";

    /// An agent that has not been started. With `server` in its config it keeps its data.
    pub fn new(config: Value) -> Self {
        let [http, server, serf_lan] = [(); 3].map(|()| free_port());
        let mut agent = Self {
            child: None,
            home: Project::new(),
            http: Http::new(&format!("127.0.0.1:{http}"))
                .with_header("X-Consul-Token", Self::MANAGEMENT_TOKEN),
            config: json!({
                "node_name": format!("agent-{http}"),
                "bind_addr": "127.0.0.1",
                "disable_update_check": true,
                "connect": { "enabled": false },
                "performance": { "raft_multiplier": 2 },
                "ports": { "http": http, "server": server, "serf_lan": serf_lan, "serf_wan": -1, "dns": -1, "grpc": -1 },
            }),
        };
        agent
            .config
            .as_object_mut()
            .unwrap()
            .extend(config.as_object().unwrap().clone());
        agent
    }

    /// A running agent that forgets everything when it stops.
    pub fn dev() -> Self {
        Self::new(json!({})).started()
    }

    /// Three running servers, the leader first.
    pub fn cluster() -> [Self; 3] {
        let mut servers =
            [(); 3].map(|()| Self::new(json!({ "server": true, "bootstrap_expect": 3 })));
        let seed = format!("127.0.0.1:{}", servers[0].config["ports"]["serf_lan"]);
        for server in &mut servers {
            server.config["retry_join"] = json!([seed]);
            server.config["retry_interval"] = "200ms".into();
            server.launch();
        }
        servers.iter().for_each(Self::await_leader);
        let leader = servers[0].http.get("/v1/status/leader").ok();
        servers.sort_by_key(|server| {
            leader != format!("127.0.0.1:{}", server.config["ports"]["server"])
        });
        servers
    }

    pub fn started(mut self) -> Self {
        self.start();
        self
    }

    pub fn start(&mut self) {
        self.launch();
        self.await_leader();
    }

    pub fn launch(&mut self) {
        self.home.write("agent.json", self.config.to_string());
        let log = File::create(self.home.path("log")).unwrap();
        let mut command = self.home.command(consul_program());
        command.args(["agent", "-config-file=agent.json"]);
        command.arg(if self.config["server"] == true {
            "-data-dir=data"
        } else {
            "-dev"
        });
        let child = command.stdout(log.try_clone().unwrap()).stderr(log).spawn();
        self.child = Some(child.expect("there is no Consul: use tests/run, or set CONSUL_BIN"));
    }

    /// Waits until it takes writes and sessions.
    pub fn await_leader(&self) {
        let health = format!(
            "/v1/health/node/{}",
            self.config["node_name"].as_str().unwrap()
        );
        wait_until("Consul to be up", || {
            self.http.get(&health).json()[0]["Status"] == "passing"
        });
    }

    pub fn pid(&self) -> u32 {
        self.child.as_ref().unwrap().id()
    }

    pub fn kill(&mut self) {
        if let Some(mut child) = self.child.take() {
            let _ = child.kill();
            let _ = child.wait();
        }
    }

    pub fn serve_https(&mut self) -> String {
        self.config["ports"]["https"] = free_port().into();
        format!("127.0.0.1:{}", self.config["ports"]["https"])
    }

    pub fn command(&self) -> Command {
        let mut command = self.home.command(consul_program());
        command
            .env("CONSUL_HTTP_ADDR", &self.http.address)
            .env("CONSUL_HTTP_TOKEN", Self::MANAGEMENT_TOKEN);
        command
    }

    /// Runs the `consul` command.
    pub fn cli(&self, arguments: &[&str]) -> Ran {
        run(self.command().args(arguments))
    }

    pub fn put(&self, key: &str, value: impl ToString) {
        assert_eq!(self.http.put(&format!("/v1/kv/{key}"), value).ok(), true);
    }

    pub fn delete(&self, key: &str) {
        self.http.send("DELETE", &format!("/v1/kv/{key}"), b"").ok();
    }

    /// Writes a key that a session holds, as a live node's report is.
    pub fn put_held(&self, key: &str, value: impl ToString) {
        let session = self.http.put("/v1/session/create", "{}").ok();
        let id = session["ID"].as_str().unwrap();
        self.put(&format!("{key}?acquire={id}"), value);
    }

    /// A key's value as JSON, or null.
    pub fn value(&self, key: &str) -> Value {
        self.http.get(&format!("/v1/kv/{key}?raw")).json()
    }

    /// Writes all of `other`'s keys, with `kv export` and `kv import`.
    pub fn import_from(&self, other: &Self) {
        self.home
            .write("backup.json", other.cli(&["kv", "export"]).ok());
        self.cli(&["kv", "import", "@backup.json"]).ok();
    }

    pub fn keys(&self, prefix: &str) -> Vec<String> {
        serde_json::from_value(self.http.get(&format!("/v1/kv/{prefix}?keys")).json())
            .unwrap_or_default()
    }

    /// A project whose commands find this agent, and the prefix `app/plugins`.
    pub fn project(&self) -> Project {
        Project::on_consul(&self.http.address)
    }
}

impl Drop for Agent {
    fn drop(&mut self) {
        self.kill();
    }
}

impl Project {
    pub fn on_consul(address: &str) -> Self {
        let mut project = Self::new();
        project.set_env("CONSUL_HTTP_ADDR", address);
        project.set_env("REPLUG_CONSUL", "app/plugins");
        project
    }

    /// A daemon that watches Consul alone.
    pub fn start_node(&self, name: &str, flags: &[&str]) -> Daemon {
        self.launcher(&[&["--node", name, "--data-dir", name], flags].concat())
            .start()
    }

    /// Waits until this many nodes report.
    pub fn await_nodes(&self, count: usize) {
        wait_until(&format!("{count} nodes"), || {
            self.replug(&["fleet", "--json"]).json()["nodes"]
                .as_array()
                .unwrap()
                .len()
                == count
        });
    }
}
