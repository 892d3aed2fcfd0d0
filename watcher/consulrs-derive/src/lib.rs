//! Stands in for the derive macro that consulrs depends on.
//!
//! The published `consulrs_derive` 0.1.0 uses a macro that its dependency does not export, which
//! rustc has announced it will refuse. Delete this crate, and its `[patch]` line, when consulrs has
//! a release without that.

use proc_macro::TokenStream;

/// Lets consulrs read the `features` field of one of its request structs. None of them is generic.
#[proc_macro_derive(QueryEndpoint)]
pub fn query_endpoint(item: TokenStream) -> TokenStream {
    let mut words = item.into_iter().map(|token| token.to_string());
    let name = words
        .find(|word| word == "struct")
        .and_then(|_| words.next());
    let name = name.expect("QueryEndpoint is derived only for structs");
    let code = format!(
        "impl crate::api::features::FeaturedEndpoint for {name} {{
            fn features(&self) -> Option<crate::api::features::Features> {{
                Clone::clone(&self.features)
            }}
        }}"
    );
    code.parse().expect("the code above is valid Rust")
}
