//! Getting a token and a storage URL for Swift.

use reqwest::Client;
use serde_json::{Value, json};

use super::SwiftOptions;
use super::http::header;
use crate::Result;
use crate::net::{http_failure, unavailable};

/// Which identity service [`SwiftOptions::auth_url`] is.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum SwiftLogin {
    /// Swift's own, such as `/auth/v1.0`.
    #[default]
    V1,
    /// Keystone v3, with a password.
    Keystone,
    /// Rackspace identity v2.0, with an API key.
    Rackspace,
}

pub(super) struct Session {
    pub token: String,
    pub storage_url: String,
}

pub(super) async fn log_in(client: &Client, options: &SwiftOptions) -> Result<Session> {
    let SwiftOptions { auth_url, user, key, .. } = options;
    let base = auth_url.trim_end_matches('/');
    let request = match options.login {
        SwiftLogin::V1 => {
            client.get(auth_url).header("x-auth-user", user).header("x-auth-key", key)
        }
        SwiftLogin::Keystone => {
            let domain = json!({ "name": options.domain.as_deref().unwrap_or("Default") });
            let user = json!({ "name": user, "domain": domain, "password": key });
            let mut auth =
                json!({ "identity": { "methods": ["password"], "password": { "user": user } } });
            if let Some(project) = &options.project {
                auth["scope"] = json!({ "project": { "name": project, "domain": domain } });
            }
            client.post(format!("{base}/auth/tokens")).json(&json!({ "auth": auth }))
        }
        SwiftLogin::Rackspace => {
            let auth =
                json!({ "RAX-KSKEY:apiKeyCredentials": { "username": user, "apiKey": key } });
            client.post(format!("{base}/tokens")).json(&json!({ "auth": auth }))
        }
    };
    let response = request.send().await.map_err(http_failure)?;
    if !response.status().is_success() {
        return Err(unavailable(format_args!("the login was answered with {}", response.status())));
    }
    let token = header(&response, "x-auth-token").or(header(&response, "x-subject-token"));
    let session = match header(&response, "x-storage-url") {
        Some(storage_url) => token.map(|token| Session { token, storage_url }),
        None => {
            let reply = response.json().await.map_err(http_failure)?;
            // Till took the first store whatever the region, so that is where its data is.
            let first = || {
                from_catalog(&reply, None, None).filter(|_| options.login == SwiftLogin::Rackspace)
            };
            from_catalog(&reply, token, options.region.as_deref()).or_else(first)
        }
    };
    session.ok_or_else(|| unavailable("the login gave no token, or no object store in that region"))
}

fn from_catalog(reply: &Value, token: Option<String>, region: Option<&str>) -> Option<Session> {
    let token = token.or(reply["access"]["token"]["id"].as_str().map(String::from))?;
    let catalog =
        reply["token"]["catalog"].as_array().or(reply["access"]["serviceCatalog"].as_array())?;
    let stores = catalog.iter().filter(|service| service["type"] == "object-store");
    let endpoints = stores.filter_map(|store| store["endpoints"].as_array()).flatten();
    let mut endpoints =
        endpoints.filter(|endpoint| region.is_none_or(|region| endpoint["region"] == region));
    let url = endpoints.find_map(|endpoint| {
        endpoint["publicURL"]
            .as_str()
            .or(endpoint["url"].as_str().filter(|_| endpoint["interface"] == "public"))
    });
    Some(Session { token, storage_url: url?.to_owned() })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_public_object_store_of_the_region_is_chosen() {
        let keystone = json!({ "token": { "catalog": [
            { "type": "compute", "endpoints": [{ "interface": "public", "region": "B", "url": "no" }] },
            { "type": "object-store", "endpoints": [
                { "interface": "public", "region": "A", "url": "a" },
                { "interface": "admin", "region": "B", "url": "no" },
                { "interface": "public", "region": "B", "url": "b" },
            ] },
        ] } });
        let url = |region| {
            from_catalog(&keystone, Some("t".into()), region).map(|session| session.storage_url)
        };
        assert_eq!(
            [url(None), url(Some("B")), url(Some("C"))],
            [Some("a".into()), Some("b".into()), None]
        );

        let store = json!({ "type": "object-store", "endpoints": [{ "region": "ORD", "publicURL": "ord" }] });
        let rackspace = json!({ "access": { "token": { "id": "t" }, "serviceCatalog": [store] } });
        let session = from_catalog(&rackspace, None, Some("ORD")).unwrap();
        assert_eq!((&*session.token, &*session.storage_url), ("t", "ord"));
    }
}
