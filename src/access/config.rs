//! `[access]`.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};

use ipnet::{IpNet, Ipv4Net};

use crate::access::{Access, Method, Permission, Rule, Token, Tokenless};
use crate::config::{Result, Section};

const SHORT_SECRET_BYTES: usize = 16;

pub(crate) fn read(root: &mut Section<'_>) -> Result<Access> {
    root.reloadable("access");
    let front_ends = Tokenless::ALL.map(|front_end| (front_end.name(), front_end));
    let mut secrets = HashMap::new();
    let access = root.table("access", |section| {
        Ok(Access {
            open: section.flag("open")?.unwrap_or(false),
            tokens: section.tables("token", |keys| token(keys, &mut secrets))?,
            rules: section.tables("rule", rule)?,
            tokenless: section.choices("tokenless", &front_ends)?.unwrap_or_default(),
            hosts: hosts(section)?,
            ..Access::default()
        })
    })?;
    for (name, front_end) in front_ends {
        if root.has(name) && !access.tokens.is_empty() && !access.tokenless.contains(&front_end) {
            root.warn(name, front_end.refusal());
        }
    }
    Ok(access)
}

/// `secrets` has those of the ids so far.
fn token(keys: &mut Section<'_>, secrets: &mut HashMap<String, String>) -> Result<Token> {
    let secret = keys.required("secret", Section::secret)?;
    // A secret that came from a file often ends in a line break.
    let secret = secret.expose().trim();
    if secret.is_empty() || secret.contains(char::is_control) {
        return Err(keys.error("secret", "must be one line of text, and not empty"));
    } else if secret.len() < SHORT_SECRET_BYTES {
        keys.warn("secret", "is short enough to guess; `openssl rand -hex 16` makes a good one");
    }
    let permissions =
        [("read", Permission::Read), ("write", Permission::Write), ("admin", Permission::Admin)];
    let allow = keys.required("allow", |keys, key| keys.choices(key, &permissions))?;
    let key_prefix = keys.text("key_prefix")?.unwrap_or_default().into();
    let Some(id) = keys.text("id")? else { return Ok(Token::new(secret, allow, key_prefix)) };
    if id.is_empty() || !id.bytes().all(|byte| byte.is_ascii_graphic() && !b",/".contains(&byte)) {
        return Err(keys.error("id", "must be ASCII with no space, comma or slash, and not empty"));
    }
    if *secrets.entry(id.clone()).or_insert_with(|| secret.to_owned()) != secret {
        return Err(keys.error("id", "an earlier token has it with another secret; change one"));
    }
    Ok(Token::with_id(&id, secret, allow, key_prefix))
}

fn rule(keys: &mut Section<'_>) -> Result<Rule> {
    use Method::{Delete, Get, Head, Patch, Post, Put};
    let actions = [("allow", true), ("deny", false)];
    let methods = [
        ("GET", Get),
        ("HEAD", Head),
        ("PUT", Put),
        ("PATCH", Patch),
        ("DELETE", Delete),
        ("POST", Post),
    ];
    let allow = keys.required("action", |keys, key| keys.choice(key, &actions))?;
    let (methods, blocks) = (keys.choices("methods", &methods)?, keys.list("cidr")?);
    let counts =
        [("methods", methods.as_ref().map(Vec::len)), ("cidr", blocks.as_ref().map(Vec::len))];
    if let Some((key, _)) = counts.iter().find(|(_, count)| *count == Some(0)) {
        return Err(keys.error(key, "is empty; name one, or leave it out to match all"));
    }
    let networks: Option<_> = blocks.iter().flatten().map(|text| network(text.trim())).collect();
    let wrong = "must be an address or a block, such as \"10.0.0.0/8\" or \"fd00::/8\"";
    Ok(Rule {
        allow,
        methods: methods.unwrap_or_default(),
        networks: networks.ok_or_else(|| keys.error("cidr", wrong))?,
        key_prefix: keys.text("key_prefix")?.map(String::into_bytes),
        key_regex: keys.regex("key_regex")?,
    })
}

fn network(text: &str) -> Option<IpNet> {
    let network = text.parse().ok().or_else(|| text.parse::<IpAddr>().ok().map(IpNet::from))?;
    // Clients are matched by their IPv4 address, even where the socket shows it as IPv6.
    match (network, network.addr().to_canonical()) {
        (IpNet::V6(block), IpAddr::V4(address)) if block.prefix_len() >= 96 => {
            Ipv4Net::new(address, block.prefix_len() - 96).ok().map(IpNet::V4)
        }
        _ => Some(network),
    }
}

fn hosts(section: &mut Section<'_>) -> Result<Vec<String>> {
    let names = section.list("hosts")?.unwrap_or_default();
    let names: Vec<_> =
        names.iter().map(|n| n.trim().trim_end_matches('.').to_lowercase()).collect();
    let is_name = |name: &String| {
        let name = name.strip_prefix("*.").unwrap_or(name);
        !name.is_empty() && name.bytes().all(|b| b.is_ascii_alphanumeric() || b".-_".contains(&b))
    };
    if !names.iter().all(is_name) {
        let example = "\"cache.example.com\" or \"*.example.com\"";
        return Err(
            section.error("hosts", format_args!("must be names with no port, as in {example}"))
        );
    }
    Ok(names)
}

impl Access {
    /// Refuses to serve `exposed` to everyone, unless `open` asks for that. Then it gives a warning.
    pub(crate) fn check_exposure(&self, exposed: SocketAddr) -> Result<Option<String>, String> {
        let risk = format!("anyone who can reach {exposed} can read, write and delete everything");
        if self.restricts() {
            Ok(None)
        } else if self.open {
            Ok(Some(format!("{risk}; limit that with [[access.token]] or [[access.rule]]")))
        } else {
            Err(format!(
                "listening beyond loopback with no access config is refused, since {risk}; add an \
                 [[access.token]] or [[access.rule]], or accept that with `[access] open = true` \
                 or --open"
            ))
        }
    }
}
