//! The embedding example: its own oracle, and its own provider under the contract.

#[path = "../../examples/embed.rs"]
mod example;

use terrace::Config;
use terrace::tiers::provider_contract;
use terrace::tiers::testing::Bench;

provider_contract!(async |bench: &Bench| (example::Shelf::new(1000, bench.context()), ()));

#[test]
fn the_example_runs() {
    example::main().unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_registered_oracle_places_objects_in_a_registered_provider() {
    let dir = tempfile::tempdir().unwrap();
    let config = example::CONFIG.replace("slots = 100", "slots = 1");
    let config = Config::from_toml(format!("data_dir = '{}'\n{config}", dir.path().display()));
    let cache = example::builder(config).start().await.unwrap();
    for key in ["logo/a", "other/a", "other/b"] {
        cache.put(key, key, None).await.unwrap();
        assert_eq!(cache.get(key).await.unwrap().unwrap().body.into_bytes().await.unwrap(), key);
    }
    let refusal = cache.put("logo/b", "v", None).await.unwrap_err();
    assert!(refusal.to_string().contains("every slot is taken"));
    cache.stop().await;
}
