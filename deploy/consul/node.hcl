# What `replug run --consul app/plugins` needs. Replace app/plugins with your prefix.

# `list` includes `read`, and is needed where Consul has acl.enable_key_list_policy.
key_prefix "app/plugins/" {
  policy = "list"
}

key_prefix "app/plugins.replug/v1/chunks/" {
  policy = "read"
}

# Optional. It tells which version was current in a backup that has both a plugin's plain keys and
# its release.
key_prefix "app/plugins.replug/v1/history/" {
  policy = "read"
}

# Without this and sessions, the node runs no `fleet` schedule.
key_prefix "app/plugins.replug/v1/schedules/" {
  policy = "write"
}

# Without these two the node serves as usual, but does not show in `replug fleet`.
key_prefix "app/plugins.replug/v1/nodes/" {
  policy = "write"
}

# A session belongs to the Consul agent's node. Narrow this if those names share a prefix.
session_prefix "" {
  policy = "write"
}
