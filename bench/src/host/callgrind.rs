//! Reads callgrind's output, written without compressed names and with each function's callers in its name.

/// The instructions in all shared objects, apart from copying and waiting. That is the preload
/// library's own, and whatever it has the C library and the loader do.
pub fn library_work(profile: &str) -> u64 {
    let (mut object, mut function, mut total) = ("", "", 0);
    let mut lines = profile.lines();
    while let Some(line) = lines.next() {
        match line.split_once('=') {
            Some(("ob", name)) => object = name,
            Some(("fn", name)) => function = name,
            // The callee's cost follows, and is counted where it is spent.
            Some(("calls", _)) => drop(lines.next()),
            Some(_) => {}
            None => {
                let is_cost = line.starts_with(|c: char| c.is_ascii_digit() || "+-*".contains(c));
                let is_apart =
                    ["memcpy", "memmove", "Slot::wait"].iter().any(|name| function.contains(name));
                if is_cost && object.contains(".so") && !is_apart {
                    total += line.split(' ').nth(1).and_then(|cost| cost.parse().ok()).unwrap_or(0);
                }
            }
        }
    }
    total
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_program_the_copies_and_the_calls_are_left_out() {
        let profile = "ob=/bin/program\nfn=main\n0 1000\n\nob=/lib/a.so\nfn=pread\n0 30\ncob=/lib/c.so\n\
            cfn=memcpy\ncalls=1 0\n* 500\n+2 4\n\nob=/lib/c.so\nfn=memcpy\n7 500\nfn=other\n-1 200\ntotals: 1734";
        assert_eq!(super::library_work(profile), 234);
    }
}
