//! The shop's page shows the real difference that waitchain makes to each service.

use std::fs;

use similar::{ChangeTag, TextDiff};

const MAX_LINES: usize = 10;

fn read(path: &str) -> String {
    let path = format!("{}/{path}", env!("CARGO_MANIFEST_DIR"));
    fs::read_to_string(path).unwrap().replace("\r\n", "\n")
}

#[test]
fn each_diff_is_the_real_one_and_is_short() {
    let page = read("../docs/shop.md");
    let shown: Vec<_> =
        page.split("```diff\n").skip(1).map(|rest| rest.split_once("```").unwrap().0).collect();
    let services = ["bank", "stock", "shop"];
    assert_eq!(shown.len(), services.len());

    for (service, shown) in services.into_iter().zip(shown) {
        let [plain, traced] = ["plain", "traced"].map(|version| format!("{version}/{service}.rs"));
        let [before, after] = [&plain, &traced].map(|file| read(&format!("src/bin/shop/{file}")));
        assert!(!before.contains("waitchain"), "{plain} uses waitchain");

        let diff = TextDiff::from_lines(&before, &after);
        let real = diff.unified_diff().context_radius(0).header(&plain, &traced).to_string();
        let is_position = |line: &&str| line.starts_with("@@");
        let real: String = real.split_inclusive('\n').filter(|line| !is_position(line)).collect();
        assert!(shown == real, "docs/shop.md should show:\n{real}");
        for tag in [ChangeTag::Insert, ChangeTag::Delete] {
            let lines = diff.iter_all_changes().filter(|change| change.tag() == tag).count();
            assert!(lines <= MAX_LINES, "{service} needs {lines} lines");
        }
    }
}
