//! A fuzz target for the headers that say who is asking.

use super::{Access, Action, Guard, Permission, Token};
use crate::fuzzing::{Target, request};

/// No input gets in, since none of the seeds is near the secret.
pub(crate) const CALLER: Target = Target {
    name: "http-caller",
    run: |input| {
        let Some(request) = request(input) else { return };
        let guard = Guard::default();
        let tokens = vec![Token::new("kQ7vX2mPz9LcR4tWb8Hn", vec![Permission::Write], Vec::new())];
        guard.set(Access { tokens, hosts: vec!["*.example.com".into()], ..Access::default() });
        assert!(guard.check(&guard.caller(request.head()), Action::Put(b"k")).is_err());
    },
    seeds: || {
        vec![
            b"/\nauthorization:Bearer wrong\nhost:a.example.com:80\norigin:http://a.example.com"
                .into(),
            b"/\nauthorization:Basic dTpw\nhost:[::1]:80\nsec-fetch-site:none".into(),
        ]
    },
};
