// Keeps large objects out of memory until they have proved popular.

// Called for each write, and twice for each read: first with no size, to find the object, and then
// with its size, to choose where it is copied. Returning nothing leaves it all to the fallback.
fn plan(request, tiers) {
    if request.size == () || request.size < 1024 * 1024 || request.reads >= 3 {
        return;
    }
    // READ gives the tier no data. Tiers that are not named here are left to the fallback.
    #{ verdicts: #{ ram: "READ" } }
}
