# Writes the files here from ../cases/base.csv. Needs haven.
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
