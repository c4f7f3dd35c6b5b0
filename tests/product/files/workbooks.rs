//! Excel workbooks.

use rust_xlsxwriter::{ExcelDateTime, Format, Workbook, Worksheet};

use super::{assert_fails, catalog, read, warnings};
use crate::{assert_mentions, rows};

const SALES: &str = "shop|kg|price|day|at|paid|code; \
    north, \"old\"\nwing|20|1.234|2024-02-01|2024-02-01T10:30:00|true|1.10; \
    south|NULL|2.0|2024-02-03|2024-02-03T00:00:00|false|007";

/// Writes the table [`SALES`] with its first cell at `row` and `column`.
fn write_sales(sheet: &mut Worksheet, row: u32, column: u16) {
    let date_format = Format::new().set_num_format("dd/mm/yyyy hh:mm");
    sheet.write_row(row, column, ["shop", "kg", "price", "day", "at", "paid", "code"]).unwrap();
    sheet.write_column(row + 1, column, ["north, \"old\"\nwing", "south"]).unwrap();
    sheet.write(row + 1, column + 1, 20).unwrap().write(row + 2, column + 1, "n/a").unwrap();
    sheet.write_column(row + 1, column + 2, [1.234, 2.0]).unwrap();
    for (down, right, text) in
        [(1, 3, "2024-02-01"), (2, 3, "2024-02-03"), (1, 4, "2024-02-01 10:30"), (2, 4, "2024-02-03")]
    {
        let date = ExcelDateTime::parse_from_str(text).unwrap();
        sheet.write_with_format(row + down, column + right, &date, &date_format).unwrap();
    }
    sheet.write_column(row + 1, column + 5, [true, false]).unwrap();
    sheet.write_column(row + 1, column + 6, ["1.10", "007"]).unwrap();
}

fn workbook(fill: impl FnOnce(&mut Workbook)) -> Vec<u8> {
    let mut workbook = Workbook::new();
    fill(&mut workbook);
    workbook.save_to_buffer().unwrap()
}

#[test]
fn cells_keep_their_types() {
    let bytes = workbook(|book| write_sales(book.add_worksheet(), 0, 0));
    assert_eq!(read("t.xlsx", bytes), (SALES.into(), String::new()));
}

#[test]
fn strings_among_numbers_do_not_change_meaning() {
    let bytes = workbook(|book| {
        let sheet = book.add_worksheet();
        sheet.write_row(0, 0, ["a", "b", "c"]).unwrap().write_row(1, 0, ["1.200", "1,5", "8"]).unwrap();
        sheet.write_row(2, 0, [7.0, 1.234, 0.5]).unwrap();
    });
    assert_eq!(read("t.xlsx", bytes).0, "a|b|c; 1.200|1,5|8.0; 7|1.234|0.5");
}

#[test]
fn titles_and_notes_are_left_out_and_lines_are_rows() {
    let bytes = workbook(|book| {
        let sheet = book.add_worksheet();
        sheet.write(1, 0, "Sales in February").unwrap().write(7, 0, "Source: the tills").unwrap();
        write_sales(sheet, 3, 1);
    });
    let (table, warnings) = read("t.xlsx", bytes);
    assert_eq!(table, SALES);
    assert_mentions(&warnings, &["line 8", "read_xlsx(", "footer_rows => 0"]);
}

#[test]
fn a_sheet_is_chosen_by_name() {
    let bytes = workbook(|book| {
        book.add_worksheet().set_name("Read me").unwrap().write_column(0, 0, ["About", "Sales by shop"]).unwrap();
        write_sales(book.add_worksheet().set_name("Sales").unwrap(), 0, 0);
    });
    let (database, _folder) = catalog(&[("t.xlsx", &bytes), ("cut.xlsx", &bytes[..bytes.len() / 2])]);
    assert_eq!(rows(&database, "SELECT about FROM t"), ["Sales by shop"]);
    assert_mentions(&warnings(&database, "SELECT * FROM t")[0], &["sheet => 'Sales'"]);
    assert_eq!(rows(&database, "SELECT sum(kg) FROM read_xlsx('t.xlsx', sheet => 'sales')"), ["20"]);
    assert_eq!(rows(&database, "SELECT count(*) FROM read_xlsx('t.xlsx', sheet => 'Sales', header => false)"), ["3"]);
    assert_fails(&database, "SELECT * FROM read_xlsx('t.xlsx', sheet => 'x')", &["the sheets are Read me, Sales"]);
    assert_fails(&database, "SELECT * FROM cut", &["cut.xlsx", "cut short"]);
}

#[test]
fn a_workbook_gives_way_to_the_files_saved_from_it() {
    let bytes = workbook(|book| write_sales(book.add_worksheet(), 0, 0));
    let csv = b"kg\n1\n";
    let (database, _folder) =
        catalog(&[("a.xlsx", &bytes), ("a.csv", csv), ("b/1.xlsx", &bytes), ("b/1.csv", csv), ("c.xlsx", &bytes)]);
    database.execute("CREATE TABLE c AS SELECT 1 AS kg").unwrap();
    assert_eq!(rows(&database, "SELECT a.kg + b.kg + c.kg FROM a, b, c"), ["3"]);
}
