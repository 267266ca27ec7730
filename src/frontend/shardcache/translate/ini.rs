//! The ini files that shardcached reads.

/// One `key = value`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct IniEntry<'a> {
    pub line: usize,
    pub section: &'a str,
    pub key: &'a str,
    pub value: &'a str,
}

/// Every entry, in order. An indented line gives the key before it another value.
pub(super) fn parse(text: &str) -> Result<Vec<IniEntry<'_>>, String> {
    let mut entries = Vec::new();
    let mut section = "";
    let mut previous = None;
    for (line, written) in (1..).zip(text.trim_start_matches('\u{feff}').lines()) {
        let content = without_comment(written).trim();
        if content.is_empty() || content.starts_with([';', '#']) {
            continue;
        }
        let wrong = |what| format!("line {line}: {what}");
        if let Some(key) = previous.filter(|_| written.starts_with(char::is_whitespace)) {
            entries.push(IniEntry { line, section, key, value: content });
        } else if let Some(header) =
            content.strip_prefix('[').filter(|_| !is_rule(section, content))
        {
            section =
                header.split_once(']').ok_or_else(|| wrong("a section's name needs its ]"))?.0;
            previous = None;
        } else {
            // A rule's pattern may hold either sign, and its action holds no `=`.
            let rule = content.rsplit_once('=').filter(|_| section == "acl");
            let pair = rule.or_else(|| content.split_once(['=', ':']));
            let (key, value) = pair.ok_or_else(|| wrong("write it as key = value"))?;
            entries.push(IniEntry { line, section, key: key.trim(), value: value.trim() });
            previous = Some(key.trim());
        }
    }
    Ok(entries)
}

/// A rule's pattern may start with a bracket too.
fn is_rule(section: &str, content: &str) -> bool {
    section == "acl" && content.contains('=')
}

fn without_comment(line: &str) -> &str {
    let starts = |&(at, _): &(usize, _)| line[..at].ends_with(char::is_whitespace);
    line.match_indices(';').find(starts).map_or(line, |(at, _)| &line[..at])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn comments_both_signs_and_indented_lines_are_read() {
        let text = "\u{feff}; top\r\n[nodes] ; here\r\n  a: h:1 ; why\n# no\nb = x;y\n\n[acl]\n\
                    [ab]:c=d = deny:*:*\n\tallow:GET:*\n[http]\nbasepath =";
        let found: Vec<_> =
            parse(text).unwrap().iter().map(|e| (e.line, e.section, e.key, e.value)).collect();
        let expected = [
            (3, "nodes", "a", "h:1"),
            (5, "nodes", "b", "x;y"),
            (8, "acl", "[ab]:c=d", "deny:*:*"),
            (9, "acl", "[ab]:c=d", "allow:GET:*"),
            (11, "http", "basepath", ""),
        ];
        assert_eq!(found, expected);
        assert!(parse("[a]\nword").unwrap_err().starts_with("line 2"));
        assert!(parse("[a").unwrap_err().starts_with("line 1"));
    }
}
