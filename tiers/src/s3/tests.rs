use super::*;

const CONFIG: &str = "[default]\r\nregion = eu-west-1\r\n
[profile minio]
# endpoint_url = http://127.0.0.1:1
region = home
s3 =
  endpoint_url = http://localhost:9000
  addressing_style = virtual
[profile tool]
credential_process = echo '{\"Version\":1,\"AccessKeyId\":\"TOOL\",\"SecretAccessKey\":\"s\"}'
[profile sso]
sso_session = work
[profile circle]
role_arn = arn
source_profile = circle
";
const CREDENTIALS: &str = "[default]\naws_access_key_id = FILE\naws_secret_access_key = s
[minio]\naws_access_key_id=MINIO\naws_secret_access_key=s\naws_session_token=minio token";
const VARIABLES: [(&str, &str); 5] = [
    ("AWS_ACCESS_KEY_ID", "ENV"),
    ("AWS_SECRET_ACCESS_KEY", "s"),
    ("AWS_SESSION_TOKEN", "env token"),
    ("AWS_REGION", "env-1"),
    ("AWS_ENDPOINT_URL_S3", "http://127.0.0.1:2"),
];

fn open(settings: &Settings, variables: &[(&str, &str)]) -> (Result<Service>, tempfile::TempDir) {
    let home = tempfile::tempdir().unwrap();
    std::fs::create_dir(home.path().join(".aws")).unwrap();
    std::fs::write(home.path().join(".aws/config"), CONFIG).unwrap();
    std::fs::write(home.path().join(".aws/credentials"), CREDENTIALS).unwrap();
    let always = [("HOME", home.path().to_str().unwrap()), ("AWS_EC2_METADATA_DISABLED", "True")];
    let all = always.iter().chain(variables).map(|&(name, value)| (name.into(), value.into()));
    (Service::within(settings, Environment(all.collect())), home)
}

/// The address, key id, region and token of a request that is signed and not sent, or the error.
async fn outcome(settings: Settings, variables: &[(&str, &str)]) -> String {
    let (service, _home) = open(&settings, variables);
    let describe = async {
        let service = service?;
        let mut request = Request::get(service.uri("b", b"k", "")?).body(()).unwrap();
        service.sign("b", &mut request, UNSIGNED_PAYLOAD).await?;
        let header = |name| request.headers().get(name).map_or("-", |it| it.to_str().unwrap());
        let parts: Vec<_> = header("authorization").split(['=', '/']).collect();
        let who = parts.get(3).map_or("unsigned".into(), |region| format!("{} {region}", parts[1]));
        Ok(format!("{} {who} {}", request.uri(), header("x-amz-security-token")))
    };
    describe.await.unwrap_or_else(|error: crate::Error| error.to_string())
}

fn profile(name: &str) -> Settings {
    Settings { profile: Some(name.into()), ..Settings::default() }
}

#[tokio::test]
async fn the_config_beats_the_environment_key_by_key() {
    let none = Settings::default;
    let endpoint = Settings { endpoint: Some("http://127.0.0.1:3/base/".into()), ..none() };
    let keys = Settings {
        access_key_id: Some("OWN".into()),
        secret_access_key: Some("s".into()),
        ..none()
    };
    for (settings, expected) in [
        (none(), "http://127.0.0.1:2/b/k ENV env-1 env token"),
        (endpoint, "http://127.0.0.1:3/base/b/k ENV env-1 env token"),
        (Settings { region: Some("r".into()), ..none() }, "http://127.0.0.1:2/b/k ENV r env token"),
        (keys, "http://127.0.0.1:2/b/k OWN env-1 -"),
        (Settings { anonymous: Some(true), ..none() }, "http://127.0.0.1:2/b/k unsigned -"),
        (profile("minio"), "http://b.localhost:9000/k MINIO home minio token"),
        (profile("tool"), "http://127.0.0.1:2/b/k TOOL env-1 -"),
    ] {
        assert_eq!(outcome(settings, &VARIABLES).await, expected);
    }
}

#[tokio::test]
async fn profiles_fill_in_what_the_variables_leave_out() {
    let unset = outcome(Settings::default(), &[("AWS_ACCESS_KEY_ID", "")]).await;
    assert_eq!(unset, "https://s3.eu-west-1.amazonaws.com/b/k FILE eu-west-1 -");
    let named =
        outcome(Settings::default(), &[("AWS_PROFILE", "minio"), ("AWS_REGION", "r")]).await;
    assert_eq!(named, "http://b.localhost:9000/k MINIO r minio token");
}

#[tokio::test]
async fn a_source_that_cannot_work_is_named() {
    for (name, cause) in
        [("absent", "no profile `absent`"), ("sso", "SSO"), ("circle", "no source")]
    {
        let error = outcome(profile(name), &[]).await;
        assert!(error.contains(cause), "{error}");
    }
    let homeless = outcome(Settings::default(), &[("HOME", "")]).await;
    assert!(homeless.contains("AWS_EC2_METADATA_DISABLED is set"), "{homeless}");
    let (service, _home) = open(&Settings::default(), &[("AWS_CA_BUNDLE", "/dev/null")]);
    assert!(service.unwrap().tls().unwrap_err().to_string().contains("no PEM certificate"));
}

#[test]
fn any_key_keeps_its_spelling_and_a_bucket_its_region() {
    let (service, _home) =
        open(&Settings { virtual_hosted: Some(true), ..Settings::default() }, &[]);
    let service = service.unwrap();
    let uri = |bucket, key: &str| service.uri(bucket, key.as_bytes(), "").unwrap().to_string();
    let host = "s3.eu-west-1.amazonaws.com";
    assert_eq!(uri("b", "../a//b c+é?"), format!("https://b.{host}/../a//b%20c%2B%C3%A9%3F"));
    assert_eq!(uri("a.b", ""), format!("https://{host}/a.b"));
    assert_eq!(uri("x.test/", "/k"), format!("https://{host}/x.test%2F//k"));
    assert_eq!(uri("", ""), format!("https://{host}/"));

    let named = |region: &str| {
        HeaderMap::from_iter([("x-amz-bucket-region".parse().unwrap(), region.parse().unwrap())])
    };
    let learned = ["eu-west-1", "x.test/", "us-west-2", "us-west-2"];
    let learned = learned.map(|region| service.learn_region("b", &named(region)));
    assert_eq!(learned, [false, false, true, false]);
    assert_eq!(uri("b", "k"), "https://b.s3.us-west-2.amazonaws.com/k");
}

#[test]
fn an_error_is_told_from_a_reply_that_only_mentions_one() {
    let error = b"<?xml version=\"1.0\"?>\n <Error><Code>SlowDown</Code><Key>k</Key></Error>";
    assert_eq!(ErrorReply::parse(error).unwrap().code, "SlowDown");
    assert_eq!(ErrorReply::parse(b"<Result><Key>SlowDown &lt;Error&gt;</Key></Result>"), None);
}
