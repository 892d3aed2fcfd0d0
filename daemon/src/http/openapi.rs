//! `/openapi.json`: the routes' descriptions, joined with the schemas in `schemas.json`.

use super::router::{Content, Route};
use serde_json::{Value, json};

pub(super) fn document(routes: &[Route]) -> Value {
    let schemas: Value =
        serde_json::from_str(include_str!("schemas.json")).expect("a test reads it");
    let mut paths = json!({});
    for route in routes {
        paths[route.path][route.method.as_str().to_lowercase()] = operation(route);
    }
    json!({
        "openapi": "3.1.0",
        "info": { "title": "replug", "version": env!("CARGO_PKG_VERSION") },
        "security": [{ "token": [] }, {}],
        "paths": paths,
        "components": { "schemas": schemas, "securitySchemes": { "token": { "type": "http", "scheme": "bearer" } } },
    })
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
