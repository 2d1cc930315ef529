//! The scripts in `examples/notify`, each against a stand-in for its server.

use crate::common::scratch::Scratch;
use crate::common::PROJECT;
use std::fs;
use std::process::Command;

const BLOCK: [&str; 4] = ["block", "203.0.113.7", "3600", "100% of $(a title)"];
const UNBLOCK: [&str; 4] = ["unblock", "2001:db8::/64", "-", "sshd.password"];

/// What the server was sent, or the script's complaint. `server` is a protocol and its answer.
fn call(server: [&str; 2], script: &str, first: &str, change: [&str; 4]) -> Result<String, String> {
    let output = Command::new("unshare")
        .args(["--net", "--uts", "sh", "-ec", r#"ip link set lo up; hostname gate; exec "$@""#])
        .args(["sh", "python3", &format!("{PROJECT}/tests/packaging/stand_in.py")])
        .args(server)
        .args([&format!("{PROJECT}/examples/notify/{script}"), first])
        .args(change)
        .env_clear()
        .env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin")
        .output()
        .unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    if output.status.success() {
        Ok(text(output.stdout))
    } else {
        Err(text(output.stderr))
    }
}

#[test]
#[ignore = "needs root, curl and Python"]
fn the_mail_names_the_change_and_a_refusal_is_a_failure() {
    let mail = |status, change| call(["smtp", status], "mail.sh", "admin@example.org", change);
    let sent = mail("250", BLOCK).unwrap();
    for part in [
        "RCPT TO:<admin@example.org>\r\n",
        "\r\nSubject: gate blocked 203.0.113.7\r\n",
        "\r\n\r\ngate blocked 203.0.113.7 for 3600 seconds.\r\nRule: 100% of $(a title)\r\n.\r\n",
    ] {
        assert!(sent.contains(part), "{sent}");
    }
    assert!(mail("250", UNBLOCK).unwrap().contains("\r\ngate unblocked 2001:db8::/64.\r\n"));
    assert!(mail("554", BLOCK).unwrap_err().starts_with("curl: "));
}

#[test]
#[ignore = "needs root, curl and Python"]
fn the_webhook_gets_json_and_a_refusal_is_a_failure() {
    let scratch = Scratch::new();
    let options = scratch.path("webhook");
    fs::write(&options, "url = \"http://127.0.0.1/hooks/secret\"\n").unwrap();
    let post =
        |status, change| call(["http", status], "webhook.sh", options.to_str().unwrap(), change);
    let sent = post("200", BLOCK).unwrap();
    assert!(sent.starts_with("POST /hooks/secret "), "{sent}");
    assert!(sent.contains("\r\nContent-Type: application/json\r\n"), "{sent}");
    assert_eq!(
        sent.lines().last().unwrap(),
        concat!(
            r#"{"text":"gate blocked 203.0.113.7 for 3600 seconds (100% of $(a title))","#,
            r#""host":"gate","action":"block","address":"203.0.113.7","seconds":3600,"#,
            r#""rule":"100% of $(a title)"}"#
        )
    );
    assert!(post("200", UNBLOCK).unwrap().contains(r#""2001:db8::/64","seconds":null,"#));
    let complaint = post("500", BLOCK).unwrap_err();
    assert!(complaint.contains("500") && !complaint.contains("secret"), "{complaint}");
}
