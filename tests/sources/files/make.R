# Writes the files in this folder, with R and its packages haven and bit64.
library(haven)
library(bit64)
d <- data.frame(
  y = c(1.5, NA, NaN, 4),
  n = c(1L, NA, 3L, 4L),
  town = c("a", NA, "b", "Zürich"),
  day = as.Date(c("2001-03-31", NA, "1950-01-01", "2020-02-29")),
  kind = factor(c("lo", "hi", NA, "lo"), levels = c("lo", "mid", "hi")),
  answer = labelled_spss(c(1, 2, 9, -1), c(yes = 1, no = 2), na_values = 9, na_range = c(-5, -1))
)
write_sav(d, "survey.sav")
write_sav(d, "survey.zsav", compress = "zsav")
write_xpt(d[1:4], "survey.xpt")
write.table(d[1:3], "survey.txt")
sas <- d[1:4]
sas$y[2] <- tagged_na("A")
write_sas(sas, "survey.sas7bdat")
system("gzip -9nf survey.sas7bdat")

d$ok <- c(TRUE, NA, FALSE, TRUE)
d$rank <- ordered(c("b", "a", "b", NA), levels = c("b", "a"))
d$moment <- as.POSIXct("2001-03-31 12:30:00", tz = "Europe/Paris") + c(0, NA, 60, 120)
d$spell <- as.difftime(c(1, 2, NA, 0.5), units = "days")
d$id <- as.integer64(c("9007199254740993", NA, "1", "-5"))
d$scaled <- scale(c(1, 1, 3, 3), scale = FALSE)
d$nested <- list(1, 2, 3, 4)
saveRDS(d, "survey.rds")
saveRDS(d, "survey-text.rds", ascii = TRUE)
save(d, file = "survey.rda", compress = "xz", version = 2)
helper <- function(x) x
grid <- cbind(a = 1:2, b = 3:4)
save(d, helper, grid, file = "workspace.RData", compress = "bzip2")
saveRDS(data.frame(town = "Z\xfcrich"), "latin.rds", version = 2)
