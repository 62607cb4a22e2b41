# Writes the files here, when run in this folder in a UTF-8 locale. Needs bit64, data.table, haven, metafor and tibble.
# The exceptions are month-year.sav, latin1.xpt and the r-* files, which are made-up tables too.
d <- read.csv("../cases/base.csv")
d$kind <- factor(d$kind)
d$date <- as.Date(paste0(d$year, "-03-15"))
d$count <- c(NA, 2:nrow(d))
class(d) <- c("escalc", "data.frame")
saveRDS(d, "base.rds")
other <- data.frame(a = 1:3)
save(d, other, file = "base.RData", compress = "xz")
saveRDS(list(huge = 1:2e9), "huge.rds")
class(d) <- "data.frame"
write.table(d[-3, ], "row-names.txt")
d$kind <- as.character(d$kind)
haven::write_sas(d, "base.sas7bdat")

# The files below are made up here. Each table is also exported as CSV, which is what it must be read as.
library(haven)
export <- function(table, name) write.csv(table, name, row.names = FALSE, fileEncoding = "UTF-8")
small <- data.frame(
  study = rep(c("M\u00fcller", "Jos\u00e9", "Why? \\ \"not\"", "D"), each = 2),
  yi = c(0.1, 0.3, -0.2, 0.25, 0.5, 0.45, 0.05, 0.2), vi = c(1, 2, 3, 2, 5, 4, 1, 2) / 100
)
export(small, "small.csv")

# Columns of many classes, in every format that R saves.
k <- small
k$integer <- c(1:7, NA)
k$sequence <- 1:8
k$wrapped <- sort(c(3, 1, 2, 8, 5, 4, 7, 6) / 4)
k$logical <- c(TRUE, FALSE, NA, TRUE)
k$text <- c("a", NA, "", "b")
k$deferred <- as.character(c(1, NA, 0.1 + 0.2, 1e5))[rep(1:4, 2)]
k$deferred_integer <- as.character(c(1:6, 100000L, NA))
k$factor <- factor(c("low", "high", NA, "low"), c("low", "high", "unused"))
k$ordered <- ordered(c("low", "high"), c("low", "high"))
k$na_level <- addNA(factor(c("a", NA, "b", "a")))
k$blank_level <- factor(c("a", "", "b ", "b"))
k$scaled <- scale(c(1, 4, 2, 8, 5, 7, 3, 9))
k$matrix <- cbind(a = 1:8, b = 8:1 / 2)
k$unnamed <- matrix(letters[1:16], 8)
k$nested <- data.frame(x = 11:18, z = letters[1:8])
k$as_is <- I(8:1)
k$date <- as.Date(c("2010-01-01", "1650-06-30", NA, "2020-02-29"))
k$idate <- data.table::as.IDate("2010-01-01") + 0:7
times <- rep(c("2010-01-01 00:00:00", "2010-07-01 00:30:00", NA, "1965-12-31 23:59:59"), 2)
k$berlin <- as.POSIXct(times, tz = "Europe/Berlin")
k$los_angeles <- as.POSIXct(times, tz = "America/Los_Angeles")
k$posix_zone <- as.POSIXct(times, tz = "UTC-3")
k$broken_down <- as.POSIXlt(times, tz = "Asia/Tokyo")
k$difftime <- as.difftime(c(1.5, 2, NA, 4), units = "weeks")
k$integer64 <- bit64::as.integer64(rep(c(120, -5, NA, 0), 2))
k$tagged <- c(1.5, tagged_na("a"), 2, tagged_na("z"))
export(k, "classes.csv")
saveRDS(k, "classes.rds")
saveRDS(k, "classes-version-2.rds", version = 2, compress = "bzip2")
save(k, file = "classes-xz.RData", compress = "xz")
writeBin(memCompress(serialize(k, NULL, xdr = FALSE), "xz"), "classes-native.rds")
k$integer64 <- as.numeric(k$integer64) # R itself loses the negative ones in ASCII.
saveRDS(k, "classes-ascii.rds", ascii = TRUE, compress = "gzip")
save(k, file = "classes-hexadecimal.RData", ascii = NA, version = 2, compress = "gzip")

# Study identifiers, names, and columns that no table can hold.
ids <- small
ids$deferred <- as.character(c(1, 1, 0.1 + 0.2, 1e5, 123456.7, 1 / 3, 1e-5, NA))
ids$long <- bit64::as.integer64("9007199254740992") + rep(0:3, each = 2)
ids$local <- .POSIXct(rep(1262300400, 8))
ids$lists <- lapply(1:8, seq_len)
ids$models <- rep(list(sum, quote(a + b)), 4)
ids$scalars <- list(1, 2L, NULL, NA, 5, 6, 7, 8)
ids$raw <- as.raw(1:8)
ids$x <- 1:8
ids$x2 <- (1:8)^2
names(ids)[ncol(ids)] <- "x"
saveRDS(ids, "awkward.rds")

# Labels and declared missing values, the same in R and in SPSS.
l <- tibble::as_tibble(small)
l$design <- labelled(rep(c(2, 1, 3, NA), 2), c(rct = 1, cohort = 2, survey = 3))
l$age <- labelled_spss(c(40, 98, 50, -1, -9, 60, 45, 55), c(unknown = 98), na_values = 98, na_range = c(-Inf, -1))
l$arm <- labelled_spss(rep(c(1L, 2L, 9L, 1L), 2), c(drug = 1L, placebo = 2L, refused = 9L), na_values = 9L)
l$sex <- labelled_spss(rep(c("f", "m", "", "x"), 2), c(female = "f", male = "m"), na_values = "x")
l$score <- labelled(as.numeric(1:8), c(worst = 1))
l$site <- labelled(rep(c("a", "b"), 4), c(Aarhus = "a"))
write_sav(l, "labels.sav")
write_sav(l, "labels.zsav", compress = "zsav")
l$design <- labelled(rep(c(2, 1, 3, tagged_na("a")), 2), c(rct = 1, cohort = 2, survey = 3, lost = tagged_na("a")))
saveRDS(l, "labels.rds")

# Text in a code page: marked as such, unmarked, and wrongly marked as UTF-8.
e <- small
e$marked <- iconv(small$study, "UTF-8", "latin1")
e$study <- e$mismarked <- e$marked
Encoding(e$study) <- "unknown"
Encoding(e$mismarked) <- "UTF-8"
e$level <- structure(rep(1:2, 4), levels = e$study[c(1, 3)], class = "factor")
e$x <- 1:8
names(e)[ncol(e)] <- "\xe2ge"
saveRDS(e, "latin1.rds")

# One table among objects of every other type.
dat <- data.table::as.data.table(metafor::escalc(yi = yi, vi = vi, data = small))
objects <- list(
  compiled = compiler::cmpfun(function(v, ...) for (i in v) if (i > 1) sqrt(i) else function() -i),
  model = lm(yi ~ vi, small), primitive = sum, special = `if`, from_package = stats::sd, from_base = base::rev,
  s4 = Matrix::Diagonal(2), bytes = as.raw(1:3), complex = 1i, expression = expression(a + b), long = 1:2e9,
  promise = (function(x, ...) environment())(1 + 1, 2), package = as.environment("package:stats"),
  deep = as.formula(paste("y ~", paste(rep("x", 1500), collapse = "+"))), tables = list(first = small[1:4, ]),
  too_long = structure(list(id = 1:6e6), class = "data.frame", row.names = c(NA, -6e6L)), dat = dat
)
objects[paste0("n", 1:1200)] <- 0
suppressWarnings(save(list = names(objects), envir = list2env(objects), file = "workspace.RData", compress = "xz"))

# A few kilobytes that hold six million rows.
n <- 6e6
saveRDS(data.frame(study = rep("a", n), yi = rep(0.1, n), vi = rep(0.1, n)), "long.rds", compress = "bzip2")

# Ids that are text, and a workspace with a model of some of its table's rows.
saveRDS(read.csv("../cases/text-ids.csv", colClasses = c(sample = "character"))[c(1, 2, 8:10)], "text-ids.rds")
model <- metafor::rma(yi, vi, data = read.csv("../cases/r-table.csv"), subset = c(2, 3, 5, 8, 9))
save(model, file = "subset.RData")
