//! The schemas of commands' arguments and results, as parts of one OpenAPI document.

use super::type_schema;
use replug_core::Command;
use serde_json::{Map, Value, json};
use std::collections::BTreeMap;

/// Where schemars 1 and 0.8 put the types that a schema refers to.
const DEFINITIONS: [&str; 2] = ["$defs", "definitions"];

/// The document's named schemas.
pub(super) struct Components {
    schemas: Map<String, Value>,
    /// Each of the plugins' types as schemars gave it, to tell two with one name apart.
    originals: BTreeMap<String, Value>,
}

impl Components {
    pub fn new(schemas: Map<String, Value>) -> Self {
        Self {
            schemas,
            originals: BTreeMap::new(),
        }
    }

    pub fn into_schemas(self) -> Map<String, Value> {
        self.schemas
    }

    /// An object with the arguments by name. `None` if it takes none.
    pub fn arguments(&mut self, plugin: &str, command: &Command) -> Option<Value> {
        if command.arguments.is_empty() {
            // A server's command declares no types at all.
            return command.returns.is_empty().then(|| json!({}));
        }
        let (mut properties, mut required) = (Map::new(), Vec::new());
        for argument in &command.arguments {
            let schema = match &argument.schema {
                Some(schema) => self.embed(plugin, schema.clone()),
                None => type_schema::of(&argument.ty),
            };
            properties.insert(argument.name.clone(), schema);
            if !type_schema::is_optional(&argument.ty) {
                required.push(&argument.name);
            }
        }
        Some(
            json!({ "type": "object", "properties": properties, "required": required, "additionalProperties": false }),
        )
    }

    pub fn result(&mut self, plugin: &str, command: &Command) -> Value {
        match &command.result_schema {
            Some(schema) => self.embed(plugin, schema.clone()),
            None => type_schema::of_result(&command.returns),
        }
    }

    /// Moves the types in one of schemars' documents to the components, and gives what stands for it.
    fn embed(&mut self, plugin: &str, document: Value) -> Value {
        let Value::Object(mut root) = document else {
            return json!({});
        };
        root.remove("$schema");
        let title = root.remove("title");
        let mut types = Vec::new();
        for key in DEFINITIONS {
            if let Some(Value::Object(defined)) = root.remove(key) {
                types.extend(
                    defined
                        .into_iter()
                        .map(|(name, schema)| (format!("#/{key}/{name}"), name, schema)),
                );
            }
        }
        // A struct or an enum gets a name. Anything else needs one only if it is referred to.
        let is_named = ["properties", "oneOf", "enum"]
            .iter()
            .any(|key| root.contains_key(*key));
        let mut root = Value::Object(root);
        let refers_to_root = |schema: &Value| schema.to_string().contains(r##""$ref":"#""##);
        if is_named || refers_to_root(&root) || types.iter().any(|(_, _, one)| refers_to_root(one))
        {
            let name = title
                .as_ref()
                .and_then(Value::as_str)
                .unwrap_or("Type")
                .to_owned();
            types.push((
                "#".into(),
                name,
                std::mem::replace(&mut root, json!({ "$ref": "#" })),
            ));
        }
        let mut keys = BTreeMap::new();
        for (reference, name, schema) in &types {
            keys.insert(reference.clone(), self.key_for(plugin, name, schema));
        }
        for (reference, _, mut schema) in types {
            redirect(&mut schema, &keys);
            self.schemas.insert(keys[&reference].clone(), schema);
        }
        redirect(&mut root, &keys);
        root
    }

    /// Such as `orders.Order`.
    fn key_for(&mut self, plugin: &str, name: &str, schema: &Value) -> String {
        let mut key = format!(
            "{plugin}.{}",
            name.replace(|c: char| !c.is_ascii_alphanumeric(), "_")
        );
        while self
            .originals
            .entry(key.clone())
            .or_insert_with(|| schema.clone())
            != schema
        {
            key.push('2');
        }
        key
    }
}

/// Points each `$ref` at its component.
fn redirect(schema: &mut Value, keys: &BTreeMap<String, String>) {
    match schema {
        Value::Object(fields) => {
            if let Some(Value::String(reference)) = fields.get_mut("$ref") {
                let decoded = percent_encoding::percent_decode_str(reference).decode_utf8_lossy();
                if let Some(key) = keys.get(&*decoded) {
                    *reference = format!("#/components/schemas/{key}");
                }
            }
            fields.values_mut().for_each(|inner| redirect(inner, keys));
        }
        Value::Array(items) => items.iter_mut().for_each(|inner| redirect(inner, keys)),
        _ => {}
    }
}
