---
[package]
description = "Takes signed webhooks, as GitHub sends them"

[package.metadata.replug.settings.secret]
type = "string"
secret = true
title = "The secret that the sender signs with"

[dependencies]
hex = "0.4"
hmac = "0.12"
sha2 = "0.10"
---
use hmac::{Hmac, Mac};
use replug_sdk::prelude::*;
use sha2::Sha256;

#[derive(Deserialize)]
struct Settings {
    secret: Option<String>,
}

/// Publishes the payload as the event `webhook.SOURCE`, if its signature is right.
#[route("POST /{source}")]
fn receive(request: Request) -> Result<Response> {
    let settings: Settings = host::settings()?;
    let secret = settings.secret.ok_or("no secret is set: give one with `replug settings`")?;
    if !is_signed(&request, &secret) {
        return Ok(Response::text("the signature is missing or wrong").with_status(401));
    }
    let Ok(payload) = serde_json::from_slice::<Value>(&request.body) else {
        return Ok(Response::text("the body is not JSON").with_status(400));
    };
    let source = request.param("source").unwrap_or_default();
    host::publish(&format!("webhook.{source}"), payload)?;
    Ok(Response::new(204))
}

/// The signature covers the bytes as they were sent, so it is checked before they are parsed.
fn is_signed(request: &Request, secret: &str) -> bool {
    let header = request.header("x-hub-signature-256").unwrap_or_default();
    let Some(Ok(signature)) = header.strip_prefix("sha256=").map(hex::decode) else {
        return false;
    };
    let mut mac = Hmac::<Sha256>::new_from_slice(secret.as_bytes()).expect("any length will do");
    mac.update(&request.body);
    // This takes the same time however much of the signature is right.
    mac.verify_slice(&signature).is_ok()
}
