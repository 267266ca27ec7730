// Writes to disk only what has been read again, or what memory cannot take.

fn plan(request, tiers) {
    if request.op == "write" && tiers.ram.writable && tiers.ram.healthy {
        #{ verdicts: #{ ram: "WRITE", disk: "NO_SALE" } }
    } else if request.op == "read" {
        // A hit on disk is copied to memory, and a hit in memory is not copied to disk.
        #{ verdicts: #{ ram: "RW", disk: "READ" }, order: ["ram", "disk"] }
    }
}

// Called when the tier named `from` evicts. Return a lower tier, a list of them, or [] to let the
// object go.
fn demote(request, from, tiers) {
    let expires_soon = request.ttl != () && request.ttl < 60.0;
    if from == "ram" && request.reads >= 2 && !expires_soon { "disk" } else { [] }
}
