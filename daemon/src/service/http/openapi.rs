//! `/openapi.json`: the routes' descriptions, joined with the schemas in `schemas.json`.

use serde_json::{Value, json};

/// What a route says of itself. `takes` and `gives` name a schema, or `gives` a media type.
#[derive(Clone, Copy)]
pub(super) struct Operation {
    pub method: &'static str,
    pub path: &'static str,
    pub id: &'static str,
    pub summary: &'static str,
    pub query: &'static [&'static str],
    pub takes: Option<&'static str>,
    pub gives: &'static str,
}

pub(super) fn document(operations: &[Operation]) -> Value {
    let schemas: Value =
        serde_json::from_str(include_str!("schemas.json")).expect("a test reads it");
    let mut paths = json!({});
    for operation in operations {
        let in_path =
            operation.path.split('/').filter_map(|part| part.strip_prefix('{')?.strip_suffix('}'));
        let parameters = in_path
            .map(|name| (name, "path"))
            .chain(operation.query.iter().map(|name| (*name, "query")));
        let parameters = parameters.map(|(name, place)| {
            json!({ "name": name, "in": place, "required": place == "path", "schema": { "type": "string" } })
        });
        let described = &mut paths[operation.path][operation.method];
        *described = json!({
            "operationId": operation.id,
            "summary": operation.summary,
            "parameters": Value::from_iter(parameters),
            "responses": {
                "200": { "description": "Success", "content": content(operation.gives) },
                "default": { "description": "An error", "content": content("Error") },
            },
        });
        if let Some(schema) = operation.takes {
            described["requestBody"] = json!({ "content": content(schema) });
        }
    }
    json!({
        "openapi": "3.1.0",
        "info": { "title": "replug", "version": env!("CARGO_PKG_VERSION") },
        "security": [{ "token": [] }, {}],
        "paths": paths,
        "components": { "schemas": schemas, "securitySchemes": { "token": { "type": "http", "scheme": "bearer" } } },
    })
}

fn content(schema_or_type: &str) -> Value {
    match schema_or_type.contains('/') {
        true => json!({ schema_or_type: { "schema": { "type": "string" } } }),
        false => {
            json!({ "application/json": { "schema": { "$ref": format!("#/components/schemas/{schema_or_type}") } } })
        }
    }
}
