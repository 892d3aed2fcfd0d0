# What push, promote, abort, pull, rm, history, rollback and fleet need. Replace app/plugins with
# your prefix.

key_prefix "app/plugins/" {
  policy = "write"
}

key_prefix "app/plugins.replug/v1/chunks/" {
  policy = "write"
}

key_prefix "app/plugins.replug/v1/history/" {
  policy = "write"
}

# `list` includes `read`, and is needed where Consul has acl.enable_key_list_policy.
key_prefix "app/plugins.replug/v1/nodes/" {
  policy = "list"
}
