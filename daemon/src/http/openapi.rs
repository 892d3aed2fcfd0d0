//! `/openapi.json`: the routes' descriptions, joined with the schemas in `schemas.json`, and an
//! operation for each command that serves.

use super::command_schemas::Components;
use super::router::{Content, Route};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use replug_core::{Command, Plugin};
use serde_json::{Value, json};
use std::collections::BTreeSet;

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'_').remove(b'-').remove(b'.');

pub(super) fn document(routes: &[Route], plugins: &[Plugin]) -> Value {
    let own = serde_json::from_str(include_str!("schemas.json")).expect("a test reads it");
    let mut components = Components::new(own);
    let mut paths = json!({});
    for route in routes {
        paths[route.path][route.method.as_str().to_lowercase()] = operation(route);
    }
    let mut ids = BTreeSet::from_iter(routes.iter().map(|route| route.id.to_owned()));
    for plugin in plugins {
        let name = plugin.name();
        for command in &plugin.info().commands {
            // The route for all calls stands for it.
            if command.name == Command::ANY {
                continue;
            }
            let mut operation = call(name, command, &mut components);
            operation["operationId"] = unique_id(name, &command.name, &mut ids).into();
            let command = utf8_percent_encode(&command.name, ESCAPED);
            paths[format!("/v1/plugins/{name}/commands/{command}")]["post"] = operation;
        }
    }
    let schemas = components.into_schemas();
    json!({
        "openapi": "3.1.0",
        "info": { "title": "replug", "version": env!("CARGO_PKG_VERSION") },
        "security": [{ "token": [] }, {}],
        "paths": paths,
        "components": { "schemas": schemas, "securitySchemes": { "token": { "type": "http", "scheme": "bearer" } } },
    })
}

/// Such as `orders.place`. A generated client names its function after it.
fn unique_id(plugin: &str, command: &str, taken: &mut BTreeSet<String>) -> String {
    let mut id = format!("{plugin}.{command}");
    // Only a plugin with a dot in its name can get another's.
    while !taken.insert(id.clone()) {
        id.push('2');
    }
    id
}

fn call(plugin: &str, command: &Command, components: &mut Components) -> Value {
    let json_of = |schema| json!({ "application/json": { "schema": schema } });
    let mut operation = json!({
        "tags": [plugin],
        "summary": command.doc.lines().next().unwrap_or(&command.name),
        "description": command.doc,
        "responses": {
            "200": { "description": "Its result", "content": json_of(components.result(plugin, command)) },
            "default": { "description": "An error", "content": content(Content::Schema("Error")) },
        },
    });
    if let Some(arguments) = components.arguments(plugin, command) {
        let is_required = !command.arguments.is_empty();
        operation["requestBody"] =
            json!({ "required": is_required, "content": json_of(arguments) });
    }
    operation
}

fn operation(route: &Route) -> Value {
    let parameter = |name: &str, place: &str| json!({ "name": name, "in": place, "required": place == "path", "schema": { "type": "string" } });
    let placeholders = route
        .path
        .split('/')
        .filter_map(|part| part.strip_prefix('{')?.strip_suffix('}'));
    let mut parameters = Vec::from_iter(placeholders.map(|name| parameter(name, "path")));
    parameters.extend(route.query.iter().map(|name| parameter(name, "query")));
    let mut operation = json!({
        "operationId": route.id,
        "summary": route.summary,
        "parameters": parameters,
        "responses": {
            "200": { "description": "Success", "content": content(route.gives) },
            "default": { "description": "An error", "content": content(Content::Schema("Error")) },
        },
    });
    if let Some(body) = route.takes {
        operation["requestBody"] = json!({ "content": content(body) });
    }
    operation
}

fn content(content: Content) -> Value {
    match content {
        Content::Text(media_type) => json!({ media_type: { "schema": { "type": "string" } } }),
        Content::Schema(name) => {
            json!({ "application/json": { "schema": { "$ref": format!("#/components/schemas/{name}") } } })
        }
    }
}
