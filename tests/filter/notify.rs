//! `NOTIFY`.

use crate::common::setup::{Setup, CLIENT};
use crate::common::sshd_log::{attacks, many_addresses};
use crate::common::wait::wait_until;
use crate::sources::Held;

#[test]
fn each_announced_change_is_told_once_with_four_arguments() {
    let setup = Setup::configured(
        "NOTIFY \"@tell first\"\nSERVICE sshd\nRULE \"two words:1:^bad \"\nBAN 1h\n",
    );
    setup.write_script("tell", "echo \"$#|$1|$2|$3|$4|$5\" >>told");
    let (owner, mut second) = (setup.join(""), setup.join(""));
    second.feed("bad 203.0.113.5\nbad 203.0.113.5\n");
    assert_eq!(second.finish(), 0);
    setup.run_command("-unblock 203.0.113.5");
    assert_eq!(owner.finish(), 0);
    setup.run_command("-block 2001:db8:f::/48 -for ever");
    assert_eq!(
        setup.scratch.lines("told"),
        [
            "5|first|block|203.0.113.5|3600|two words",
            "5|first|unblock|203.0.113.5|-|-unblock",
            "5|first|block|2001:db8:f::/48|-|-block"
        ]
    );
}

#[test]
fn a_command_that_hangs_holds_up_no_block_and_its_queue_is_bounded() {
    let setup = Setup::configured("NOTIFY @tell\n");
    setup.write_script("tell", "while [ -e hang ]; do sleep 0.1; done; false");
    let mut filter = setup.start();
    filter.feed(&attacks(&["203.0.113.99"]));
    setup.log.wait_for("NOTIFY failed");
    setup.append("hang", "");
    filter.feed(&attacks(&many_addresses(0..1100)));
    setup.log.wait_for("NOTIFY is 1000 calls behind");
    filter.feed(&attacks(&[CLIENT]));
    wait_until("one more block", || setup.table().contains(&CLIENT.to_owned()));
    assert_eq!(filter.finish(), 0);
    setup.log.wait_for("calls of NOTIFY not made");
}

#[test]
fn a_command_that_fails_or_runs_out_of_time_is_reported() {
    for (script, words) in [
        ("echo no route >&2; exit 1", "tell: no route"),
        ("exec sleep 600", "no answer in 10 seconds"),
    ] {
        let setup = Setup::configured("NOTIFY @tell\n");
        setup.write_script("tell", script);
        let mut filter = setup.start();
        filter.feed(&attacks(&[CLIENT]));
        assert!(setup.log.wait_for("NOTIFY failed").text.contains(words));
        assert_eq!((filter.finish(), setup.table()), (0, vec![CLIENT.to_owned()]));
    }
}

#[test]
fn a_command_that_hangs_ends_with_the_filter() {
    for is_killed in [false, true] {
        let setup = Setup::configured("NOTIFY @tell\n");
        let held = Held::new(&setup);
        setup.write_script("tell", "exec 3>held; sleep 600 & sleep 1; echo started >&3; wait");
        let mut filter = setup.start();
        filter.feed(&attacks(&[CLIENT]));
        held.wait_for_a_line();
        match is_killed {
            true => filter.kill(),
            false => assert_eq!(filter.finish(), 0),
        }
        held.wait_for_its_writers_to_end();
    }
}

#[test]
fn what_a_finished_command_left_running_is_spared() {
    let setup = Setup::configured("NOTIFY @tell\n");
    let deliver = "while [ -e conf ] && [ ! -e go ]; do sleep 0.1; done; echo sent >mail";
    setup.write_script("tell", &format!("({deliver}) >/dev/null 2>&1 &"));
    setup.filter(&attacks(&[CLIENT]));
    setup.append("go", "");
    wait_until("the delivery", || setup.scratch.lines("mail") == ["sent"]);
}
