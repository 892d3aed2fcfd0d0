//! Makes a client from the variables that Consul's own tools read.

use super::client::{Client, Credentials, Scope};
use super::transport::{self, Transport};
use crate::source::Reason;
use base64::prelude::{BASE64_STANDARD, Engine};
use consulrs::client::{ConsulClient, ConsulClientSettings, ConsulClientSettingsBuilder};
use reqwest::header::HeaderValue;
use reqwest::{Certificate, ClientBuilder, Identity, Url};
use std::path::PathBuf;
use std::time::Duration;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(4);

fn variable(name: &str) -> Option<String> {
    std::env::var(name)
        .ok()
        .map(|value| value.trim().to_owned())
        .filter(|value| !value.is_empty())
}

fn bool_variable(name: &str) -> Result<Option<bool>, Reason> {
    let parse = |value: String| match &*value.to_lowercase() {
        "1" | "t" | "true" => Ok(true),
        "0" | "f" | "false" => Ok(false),
        _ => Err(format!("{name} is {value:?}: write true or false")),
    };
    variable(name).map(parse).transpose()
}

pub(super) fn client_from_env() -> Result<Client, Reason> {
    let given = variable("CONSUL_HTTP_ADDR").unwrap_or("127.0.0.1:8500".into());
    let socket = given
        .strip_prefix("unix://")
        .filter(|path| !path.is_empty());
    let mut url = match socket {
        Some(_) => Url::parse("http://localhost").expect("it is a valid URL"),
        None => address(&given)?,
    };
    let mut builder = ConsulClientSettingsBuilder::default();
    builder
        .address(url.as_str())
        .verify(bool_variable("CONSUL_HTTP_SSL_VERIFY")?.unwrap_or(true));
    // consulrs reads the token and the certificates' paths, and logs each step at INFO.
    let silence = tracing::subscriber::NoSubscriber::default();
    let settings = tracing::subscriber::with_default(silence, || builder.build());
    let settings = settings.map_err(|error| error.to_string())?;

    // consulrs's own client has no timeouts, and its TLS backend rejects its client certificates.
    let mut http = ClientBuilder::new()
        .use_rustls_tls()
        .connect_timeout(CONNECT_TIMEOUT)
        // A redirect would carry the token to another host.
        .redirect(reqwest::redirect::Policy::none());
    if url
        .host_str()
        .is_some_and(|host| matches!(host, "localhost" | "[::1]") || host.starts_with("127."))
    {
        http = http.no_proxy();
    }
    http = match url.scheme() {
        "https" => configure_tls(http, &settings, &mut url)?,
        _ => http.tls_built_in_root_certs(false),
    };
    let http = http.build().map_err(|error| {
        format!(
            "cannot set up TLS for Consul: {}",
            transport::root_cause(&error)
        )
    })?;
    let base = format!(
        "{}/v{}",
        url.as_str().trim_end_matches('/'),
        settings.version
    );
    let transport = match socket {
        Some(path) => Transport::Unix(absolute(path)),
        None => Transport::Tcp(http.clone()),
    };
    let consul = ConsulClient {
        http: rustify::clients::reqwest::Client::new(&base, http),
        settings,
    };
    let credentials = Credentials {
        token_file: variable("CONSUL_HTTP_TOKEN_FILE").as_deref().map(absolute),
        basic_auth: variable("CONSUL_HTTP_AUTH").map(basic_auth),
    };
    let scope = Scope {
        datacenter: None,
        partition: variable("CONSUL_PARTITION"),
        namespace: variable("CONSUL_NAMESPACE"),
    };
    Client::new(consul, transport, credentials, scope).map_err(|error| error.to_string())
}

/// A path is used for each request, and an in-process plugin may change the working directory.
fn absolute(path: &str) -> PathBuf {
    std::path::absolute(path).unwrap_or_else(|_| PathBuf::from(path))
}

/// The header for `USER:PASSWORD`, or for `USER` with an empty password.
fn basic_auth(mut login: String) -> HeaderValue {
    if !login.contains(':') {
        login.push(':');
    }
    let text = format!("Basic {}", BASE64_STANDARD.encode(login));
    let mut value = HeaderValue::from_str(&text).expect("base64 is plain text");
    value.set_sensitive(true);
    value
}

fn address(given: &str) -> Result<Url, Reason> {
    let (scheme, rest) = given.split_once("://").unwrap_or(("http", given));
    let scheme = match (&*scheme.to_lowercase(), bool_variable("CONSUL_HTTP_SSL")?) {
        ("https", _) | ("http", Some(true)) => Some("https"),
        ("http", _) => Some("http"),
        _ => None,
    };
    let url = scheme.and_then(|scheme| Url::parse(&format!("{scheme}://{rest}")).ok());
    // The message does not quote the address, which may hold a password.
    url.filter(|url| url.username().is_empty() && url.password().is_none())
        .ok_or(
            "CONSUL_HTTP_ADDR is not usable: write HOST:PORT, perhaps after http:// or https://, or unix://PATH"
                .into(),
        )
}

fn configure_tls(
    mut http: ClientBuilder,
    settings: &ConsulClientSettings,
    url: &mut Url,
) -> Result<ClientBuilder, Reason> {
    let read =
        |path: &String| std::fs::read(path).map_err(|error| format!("cannot read {path}: {error}"));
    let authorities = Vec::from_iter(settings.ca_certs.iter().filter(|path| !path.is_empty()));
    http = http
        .danger_accept_invalid_certs(!settings.verify)
        .tls_built_in_root_certs(authorities.is_empty());
    for path in authorities {
        let certificates = Certificate::from_pem_bundle(&read(path)?).unwrap_or_default();
        if certificates.is_empty() {
            return Err(format!(
                "{path} holds no PEM certificate: mend CONSUL_CACERT or CONSUL_CAPATH"
            ));
        }
        for certificate in certificates {
            http = http.add_root_certificate(certificate);
        }
    }
    let set = |path: &Option<String>| path.clone().filter(|path| !path.is_empty());
    match (set(&settings.client_cert), set(&settings.client_key)) {
        (None, None) => {}
        (Some(certificate), Some(key)) => {
            let identity = Identity::from_pem(&[read(&certificate)?, read(&key)?].join(&b'\n'));
            http = http.identity(identity.map_err(|_| {
                format!("{certificate} and {key} are not a PEM certificate and its key")
            })?);
        }
        _ => return Err("set both CONSUL_CLIENT_CERT and CONSUL_CLIENT_KEY, or neither".into()),
    }
    if let Some(name) = variable("CONSUL_TLS_SERVER_NAME") {
        let targets = url
            .socket_addrs(|| None)
            .map_err(|error| format!("cannot resolve {url}: {error}"))?;
        url.set_host(Some(&name))
            .map_err(|_| format!("CONSUL_TLS_SERVER_NAME is {name:?}: write a host name"))?;
        http = http.resolve_to_addrs(&name, &targets).no_proxy();
    }
    Ok(http)
}
