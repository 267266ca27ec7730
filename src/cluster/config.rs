//! `[cluster]`.

use std::net::SocketAddr;
use std::time::Duration;

use reqwest::Url;
use terrace_oracle::{IdSet, Topology};

use crate::cluster::{ClusterOptions, EtcdOptions, Join, Nodes, OwnerDown, check_label};
use crate::config::{Result, Section};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(3);
const DEFAULT_HOT_CAPACITY_BYTES: u64 = 32 << 20;
const DEFAULT_HOT_LEASE: Duration = Duration::from_secs(2);
const DEFAULT_ETCD_LEASE: Duration = Duration::from_secs(5);
const DEFAULT_FORGET_AFTER: Duration = Duration::from_secs(3600);
const YEAR_SECONDS: f64 = 365.0 * 86_400.0;

/// What the rest of the config says that bears on a cluster.
pub(crate) struct ConfigContext<'a> {
    pub topology: &'a Topology,
    /// The listener at which other nodes open links.
    pub address: Option<SocketAddr>,
    pub tls: bool,
    /// Whether `[access]` could refuse a client.
    pub restricts_access: bool,
}

pub(crate) fn read(
    root: &mut Section<'_>,
    context: &ConfigContext,
) -> Result<Option<ClusterOptions>> {
    let is_on = root.has("cluster");
    root.table("cluster", |section| {
        let me = section.text("me")?;
        let secret = section.secret("secret")?;
        section.mark_required("me");
        section.mark_required("secret");
        let migrate_to = nodes(section, "migrate_to")?;
        let nodes = nodes(section, "nodes")?;
        let address = section.text("address")?;
        let etcd = etcd(section)?;
        let tls = section.flag("tls")?.unwrap_or(context.tls);
        let joins = section.flag("join")?;
        let shared = shared(section, context.topology)?;
        let timeout = within(section, "timeout", 0.01, 600.0)?.unwrap_or(DEFAULT_TIMEOUT);
        let hot_capacity = section.size("hot_capacity")?.unwrap_or(DEFAULT_HOT_CAPACITY_BYTES);
        let hot_after = section.integer("hot_after", 1..=255)?.unwrap_or(2);
        let hot_lease = within(section, "hot_lease", 0.01, 600.0)?.unwrap_or(DEFAULT_HOT_LEASE);
        let choices = [("miss", OwnerDown::Miss), ("origin", OwnerDown::Origin)];
        let owner_down = section.choice("owner_down", &choices)?.unwrap_or(OwnerDown::Miss);
        if !is_on {
            return Ok(None);
        }

        let me = me.ok_or_else(|| section.error("me", "is missing; add this node's label"))?;
        check_label(&me).map_err(|remedy| section.error("me", remedy))?;
        let missing = || section.error("secret", "is missing; give every node the same one");
        let secret = secret.ok_or_else(missing)?;
        if secret.expose().is_empty() && context.restricts_access {
            let risk = "is empty, so anyone could pose as a node and get round [access]; set one";
            return Err(section.error("secret", risk));
        }
        if nodes.is_empty() && etcd.is_none() {
            return Err(section.error("nodes", "is missing; list the nodes, or name `etcd`"));
        } else if !nodes.is_empty() && !nodes.contains_key(&me) && !migrate_to.contains_key(&me) {
            return Err(section.error("nodes", format_args!("lacks `me`, which is {me}; add it")));
        }
        let address = address.or_else(|| nodes.get(&me).or(migrate_to.get(&me)).cloned());
        match &address {
            Some(address) => {
                Nodes::default()
                    .add(&me, address)
                    .map_err(|cause| section.error("address", cause))?;
            }
            None if context.address.is_none_or(|address| address.ip().is_unspecified()) => {
                let remedy = "is missing; say where the other nodes reach this one";
                return Err(section.error("address", remedy));
            }
            None => {}
        }
        let join = match joins {
            _ if !migrate_to.is_empty() => Join::With(migrate_to),
            Some(true) => Join::Always,
            None if nodes.is_empty() => Join::Once,
            None => Join::IfForgotten,
            Some(false) => Join::Never,
        };
        Ok(Some(ClusterOptions {
            me,
            secret,
            nodes,
            address,
            etcd,
            join,
            shared,
            tls,
            timeout,
            hot_capacity,
            hot_after,
            hot_lease,
            owner_down,
        }))
    })
}

fn nodes(section: &mut Section<'_>, key: &str) -> Result<Nodes> {
    let mut nodes = Nodes::default();
    section.entries(key, |list, label| {
        let address = list.required(label, Section::text)?;
        nodes.add(label, &address).map_err(|cause| list.error(label, cause))
    })?;
    Ok(nodes)
}

fn etcd(section: &mut Section<'_>) -> Result<Option<EtcdOptions>> {
    let endpoints = section.list("etcd")?.unwrap_or_default();
    let prefix = section.text("etcd_prefix")?.unwrap_or_else(|| "terrace".into());
    let lease = within(section, "etcd_lease", 2.0, 600.0)?.unwrap_or(DEFAULT_ETCD_LEASE);
    let login = match (section.text("etcd_user")?, section.secret("etcd_password")?) {
        (Some(user), Some(password)) => Some((user, password)),
        (None, None) => None,
        _ => return Err(section.error("etcd_user", "and `etcd_password` go together; give both")),
    };
    let ca = section.path("etcd_ca")?;
    let identity = match (section.path("etcd_cert")?, section.path("etcd_key")?) {
        (Some(certificate), Some(key)) => Some((certificate, key)),
        (None, None) => None,
        _ => return Err(section.error("etcd_cert", "and `etcd_key` go together; give both")),
    };
    let forget_after = within(section, "forget_after", 1.0, 10.0 * YEAR_SECONDS)?;
    if forget_after.is_some() && endpoints.is_empty() {
        section.warn("forget_after", "has no effect without `etcd`");
    }
    let forget_after = forget_after.unwrap_or(DEFAULT_FORGET_AFTER);
    let endpoint = |text: &String| {
        let url = Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        let remedy = "must be URLs with no password, such as \"http://127.0.0.1:2379\"";
        url.filter(|url| url.password().is_none()).ok_or_else(|| section.error("etcd", remedy))
    };
    let endpoints = endpoints.iter().map(endpoint).collect::<Result<Vec<_>>>()?;
    if (ca.is_some() || identity.is_some()) && endpoints.iter().any(|url| url.scheme() == "http") {
        return Err(section.error("etcd", "must be https URLs, since certificates are given"));
    }
    let prefix = format!("{}/", prefix.trim_end_matches('/'));
    Ok((!endpoints.is_empty()).then_some(EtcdOptions {
        endpoints,
        prefix,
        login,
        ca,
        identity,
        lease,
        forget_after,
    }))
}

fn shared(section: &mut Section<'_>, topology: &Topology) -> Result<Option<IdSet>> {
    let names = section.list("shared")?;
    let volume = |name: &String| {
        let unknown = || section.error("shared", format_args!("no provider is named {name:?}"));
        topology.volume_named(name).ok_or_else(unknown)
    };
    names.map(|names| names.iter().map(volume).collect()).transpose()
}

/// A duration from `least` to `most` seconds.
fn within(section: &mut Section<'_>, key: &str, least: f64, most: f64) -> Result<Option<Duration>> {
    match section.duration(key)? {
        Some(time) if !(least..=most).contains(&time.as_secs_f64()) => {
            Err(section.error(key, format_args!("must be from {least} to {most} seconds")))
        }
        time => Ok(time),
    }
}
