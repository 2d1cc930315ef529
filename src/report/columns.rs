//! Text that fits 80 columns, however long its parts are.

pub const WIDTH: usize = 80;

/// Breaks a paragraph at spaces, and within a word only if that is longer than a line.
pub fn wrapped(paragraph: &str) -> String {
    let (mut text, mut used) = (String::new(), 0);
    for word in paragraph.split(' ') {
        if used > 0 {
            let fits = used + 1 + word.chars().count() <= WIDTH;
            text += if fits { " " } else { "\n  " };
            used = if fits { used + 1 } else { 2 };
        }
        for character in word.chars() {
            if used == WIDTH {
                text += "\n  ";
                used = 2;
            }
            text.push(character);
            used += 1;
        }
    }
    text + "\n"
}

/// Puts each cell of ASCII text at its column, on a further line if the cell before is in its way.
pub fn row(cells: &[(usize, &str)]) -> String {
    let (mut text, mut used) = (String::new(), 0);
    for &(column, cell) in cells.iter().filter(|(_, cell)| !cell.is_empty()) {
        let column = column.min(WIDTH.saturating_sub(cell.len()));
        if used > 0 && used + 2 > column {
            text.push('\n');
            used = 0;
        }
        text += &" ".repeat(column - used);
        text += cell;
        used = column + cell.len();
    }
    text + "\n"
}
