//! A plain HTTP client for one server on loopback.

use serde_json::Value;
use ureq::Agent;
use ureq::http::Request;

#[derive(Clone)]
pub struct Http {
    agent: Agent,
    /// `HOST:PORT`
    pub address: String,
    headers: Vec<(String, String)>,
}

#[derive(Debug, PartialEq)]
pub struct Answer {
    pub status: u16,
    pub text: String,
}

impl Answer {
    #[track_caller]
    pub fn ok(self) -> Value {
        assert_eq!(self.status, 200, "{}", self.text);
        self.json()
    }

    pub fn json(&self) -> Value {
        serde_json::from_str(&self.text).unwrap_or(Value::Null)
    }

    /// The message of an error with this status and code.
    #[track_caller]
    pub fn error(self, status: u16, code: &str) -> String {
        let error = &self.json()["error"];
        assert_eq!(
            (self.status, error["code"].as_str()),
            (status, Some(code)),
            "{}",
            self.text
        );
        error["message"].as_str().unwrap().to_owned()
    }
}

impl Http {
    pub fn new(address: &str) -> Self {
        let config = Agent::config_builder()
            .http_status_as_error(false)
            .proxy(None)
            .max_redirects(0)
            .max_idle_connections(64)
            .max_idle_connections_per_host(64)
            .timeout_recv_response(Some(crate::PATIENCE));
        Self {
            agent: config.build().into(),
            address: address.into(),
            headers: Vec::new(),
        }
    }

    pub fn with_header(&self, name: &str, value: &str) -> Self {
        let mut http = self.clone();
        http.headers.push((name.into(), value.into()));
        http
    }

    pub fn get(&self, path: &str) -> Answer {
        self.send("GET", path, b"")
    }

    pub fn post(&self, path: &str, body: impl ToString) -> Answer {
        self.send("POST", path, body.to_string().as_bytes())
    }

    pub fn put(&self, path: &str, body: impl ToString) -> Answer {
        self.send("PUT", path, body.to_string().as_bytes())
    }

    pub fn call(&self, plugin: &str, command: &str, arguments: impl ToString) -> Answer {
        self.post(
            &format!("/v1/plugins/{plugin}/commands/{command}"),
            arguments,
        )
    }

    /// A connection that fails gives status 0.
    pub fn send(&self, method: &str, path: &str, body: &[u8]) -> Answer {
        let answer = self.open(method, path, body).and_then(|mut response| {
            let bytes = response
                .body_mut()
                .with_config()
                .limit(1 << 30)
                .read_to_vec()?;
            Ok(Answer {
                status: response.status().as_u16(),
                text: String::from_utf8_lossy(&bytes).into(),
            })
        });
        answer.unwrap_or_else(|error| Answer {
            status: 0,
            text: error.to_string(),
        })
    }

    pub fn open(
        &self,
        method: &str,
        path: &str,
        body: &[u8],
    ) -> Result<ureq::http::Response<ureq::Body>, ureq::Error> {
        let mut request = Request::builder()
            .method(method)
            .uri(format!("http://{}{path}", self.address));
        for (name, value) in &self.headers {
            request = request.header(name, value);
        }
        match method {
            "GET" => self.agent.run(request.body(())?),
            _ => self.agent.run(request.body(body)?),
        }
    }
}
