# What `replug run --consul app/plugins` needs. Replace app/plugins with your prefix.

key_prefix "app/plugins/" {
  policy = "read"
}

key_prefix "app/plugins.replug/v1/chunks/" {
  policy = "read"
}

# Without these two the node serves as usual, but does not show in `replug fleet`.
key_prefix "app/plugins.replug/v1/nodes/" {
  policy = "write"
}

# A session belongs to the Consul agent's node. Narrow this if those names share a prefix.
session_prefix "" {
  policy = "write"
}
